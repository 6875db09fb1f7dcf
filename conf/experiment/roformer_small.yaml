# @package _global_
# The same for two cores
defaults:
  - band_split_small
  - override /model: roformer_small

model:
  speeds: []

data:
  excerpt_seconds: 1.5

optimizer:
  lr: 3.0e-3

trainer:
  max_steps: 1500
