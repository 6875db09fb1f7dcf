# @package _global_
# Grais et al.'s system N: DNN-A, then KL-NMF with 80 bases per source
defaults:
  - grais
  - override /model: grais_nmf
