# @package _global_
# SiSEC 2016 system NUG2: DNN_0, 4 weighted updates
defaults:
  - nugraha_music
  - override /spatial: em

model:
  refiners: 0
