# @package _global_
# The shipped model `speech_v2`; scripts/results/speech_v2 simulates its corpus, and starts it from `speech`
defaults:
  - speech

spatial:
  spatial_updates: 3

model:
  estimator:
    second_pass: false
    channels_heard: 2
  refiners: 1
  refiner:
    name: band_split
  refiner_module:
    name: end_to_end
    through_spatial: true
    floor: 0.003

data:
  channels: null
  excerpt_seconds: 3.0
  batch_size: 2
  excerpts_per_epoch: 1000
  augment:
    gain_db: 3.0
    remix: 0.0 # another scene's noise was heard by another array
    equalize_db: 0.0
    microphones: [1, 8]
    microphone_gain_db: 3.0
    self_noise: 0.2

optimizer:
  lr: 3.0e-3

trainer:
  max_steps: 5000

checkpoint:
  every_n_steps: 250
