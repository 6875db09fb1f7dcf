# @package _global_
# Two talkers in noise at a fixed array, by TF-GridNet, for GPUs
defaults:
  - override /model: tf_gridnet
  - override /spatial: direct
  - override /optimizer: adam

data: # no other augmentation, since the rest would move the microphones or mix rooms
  excerpt_seconds: 4.0
  batch_size: 1
  excerpts_per_epoch: 20000
  augment:
    gain_db: 2.5

optimizer:
  lr: 1.0e-3

trainer:
  max_epochs: 100
  gradient_clip_val: 1.0

scores:
  metrics: [si_sdr, sdr]
  leave_out: [noise]

checkpoint:
  monitor: val/si_sdr

early_stopping:
  patience: 10
