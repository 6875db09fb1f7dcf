# @package _global_
# MaD-TwinNet with the authors' sizes and training
defaults:
  - override /model: mad_twinnet
  - override /spatial: direct
  - override /optimizer: adam

data:
  # The authors train on mono: a batch is 16 sequences, one from each excerpt. They lie 40 frames (0.35 s) apart, so
  # three passes give an epoch about as many as the corpus has.
  channels: 1
  excerpt_seconds: 1.0
  batch_size: 16
  passes_per_epoch: 3

optimizer:
  lr: 1.0e-4

trainer:
  max_epochs: 100
  gradient_clip_val: 0.5
