# @package _global_
# SiSEC 2016 system NUG3: DNN_0 and DNN_1, 2 weighted+simplified updates after each
defaults:
  - nugraha_music
  - override /spatial: em_simplified

model:
  refiners: 1
