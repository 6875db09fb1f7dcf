# @package _global_
# Grais et al.'s system S: DNN-A alone
defaults:
  - grais

model:
  refiners: 0
