# @package _global_
# The same for two cores
defaults:
  - override /model: band_split_small
  - override /spatial: direct
  - override /optimizer: muon

model:
  speeds: [0.89, 0.94, 1.06, 1.12]

data:
  excerpt_seconds: 2.0
  batch_size: 4
  excerpts_per_epoch: 4000
  validation_seconds: 60
  num_workers: 0
  augment:
    gain_db: 3.0
    channel_swap: 0.5
    remix: 0.8
    semitones: 4.0
    equalize_db: 5.0

optimizer:
  lr: 5.0e-3

trainer:
  max_epochs: -1
  max_steps: 4700
  gradient_clip_val: 5.0

checkpoint:
  monitor: val/sdr
  average: 0.995
