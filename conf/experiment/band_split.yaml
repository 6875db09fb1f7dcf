# @package _global_
# A band-split RNN with complex masks, for GPUs (after Luo and Yu)
defaults:
  - override /model: band_split
  - override /spatial: direct
  - override /optimizer: adamw

data:
  excerpt_seconds: 3.0
  batch_size: 2
  excerpts_per_epoch: 20000
  validation_seconds: 60
  augment:
    gain_db: 10.0
    channel_swap: 0.5
    remix: 1.0

trainer:
  max_epochs: 100
  gradient_clip_val: 5.0

checkpoint:
  monitor: val/sdr

early_stopping:
  patience: 10
