# @package _global_
# SiSEC 2016 system NUG1: DNN_0, 2 weighted+simplified updates
defaults:
  - nugraha_music
  - override /spatial: em_simplified

model:
  refiners: 0
