# @package _global_
# The shipped model `speech`; scripts/results/models simulates its corpus
defaults:
  - band_split_small
  - override /spatial: em_simplified

spatial:
  spatial_updates: 8
  normalize: false

model:
  speeds: []
  estimator:
    features: 64
    hidden_size: 64
    segment_frames: 192
    second_pass: true
  module:
    floor: 0.003

data:
  sources: [speech, noise]
  channels: 1 # the network hears each channel alone
  excerpts_per_epoch: 4000
  augment:
    gain_db: 5.0
    channel_swap: 0.0
    remix: 0.8
    semitones: 2.0
    equalize_db: 4.0

trainer:
  max_steps: 10000
