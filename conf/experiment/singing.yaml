# @package _global_
# The shipped model `singing`; scripts/results/prepare_singing.py makes its corpus
defaults:
  - band_split_small

model:
  speeds: [0.89, 1.06, 1.12]
  estimator:
    bands: 10
    features: 80
    hidden_size: 80
    blocks: 3
    mask_size: 160
    segment_frames: 192
  module:
    floor: 0.01

data:
  sources: [vocals, accompaniment]
  sample_rate: 16000
  batch_size: 6
  excerpts_per_epoch: 6000
  augment:
    gain_db: 4.0
    remix: 0.7
    semitones: 4.0
    reverb: 0.15

optimizer:
  lr: 4.0e-3

trainer:
  max_steps: 6000

checkpoint:
  average: 0.998
