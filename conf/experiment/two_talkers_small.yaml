# @package _global_
# The same for two cores
defaults:
  - override /model: tf_gridnet_small
  - override /spatial: direct
  - override /optimizer: muon

data: # no other augmentation, since the rest would move the microphones or mix rooms
  sample_rate: 8000
  excerpt_seconds: 2.0
  batch_size: 2
  excerpts_per_epoch: 500
  validation_seconds: 10
  num_workers: 0
  augment:
    gain_db: 2.5

trainer:
  max_epochs: -1
  max_steps: 2000
  gradient_clip_val: 5.0

scores:
  metrics: [si_sdr, sdr]
  leave_out: [noise]

checkpoint:
  monitor: val/si_sdr
  average: 0.99
