# @package _global_
# The same for a laptop, with a path past the bottleneck
defaults:
  - override /model: cnn_autoencoder_small
  - override /spatial: mask
  - override /optimizer: adamw

spatial:
  exponent: 0.5

data:
  excerpt_seconds: 1.0
  batch_size: 16
  excerpts_per_epoch: 8000
  validation_seconds: 60
  num_workers: 0
  augment:
    gain_db: 3.0
    channel_swap: 0.5
    remix: 0.8
    semitones: 4.0

optimizer:
  lr: 2.0e-3

trainer:
  max_epochs: -1
  max_steps: 1500
  gradient_clip_val: 1.0

checkpoint:
  monitor: val/sdr
