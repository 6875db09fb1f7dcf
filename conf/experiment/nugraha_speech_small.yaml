# @package _global_
# The same chain for a laptop: narrow networks and AdamW
defaults:
  - override /model: dnn_speech_small
  - override /spatial: em_exact
  - override /optimizer: adamw

spatial:
  spatial_updates: 7 # R is carried through three rounds, and past about 20 updates in all the SDR falls

data:
  utterances: true
  excerpt_seconds: 8.0
  batch_size: 6
  excerpts_per_epoch: 1800
  num_workers: 0
  validation_seconds: 8
  shares: [4, 1, 1] # a refiner must learn from errors like those on new audio, and its EM is the costly part

optimizer:
  lr: 2.0e-3

trainer:
  max_epochs: -1
  max_steps: 600
  gradient_clip_val: 1.0

checkpoint:
  monitor: val/sdr
