# @package _global_
# SiSEC 2016 system NUG4: DNN_0 and DNN_1, 4 weighted updates after each
defaults:
  - nugraha_music
  - override /spatial: em

model:
  refiners: 1
