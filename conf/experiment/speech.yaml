# @package _global_
# The shipped model `speech`; scripts/measure_models simulates its corpus
defaults:
  - band_split_small
  - override /spatial: em_exact

model:
  front_end:
    array: null # any microphones: the delays come from GCC-PHAT
  estimator:
    features: 64
    hidden_size: 64
    segment_frames: 192
  module:
    floor: 0.003

data:
  sources: [speech, noise]
  channels: 1 # the network hears one channel, the beamformer's, so it trains on the microphones' mean
  excerpts_per_epoch: 4000
  augment:
    gain_db: 5.0
    channel_swap: 0.0
    remix: 0.8
    semitones: 2.0
    equalize_db: 4.0

trainer:
  max_steps: 10000

checkpoint:
  average: 0.995
