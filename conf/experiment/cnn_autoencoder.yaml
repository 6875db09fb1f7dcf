# @package _global_
# The convolutional autoencoder with the report's sizes, milestones and early stopping
defaults:
  - override /model: cnn_autoencoder
  - override /spatial: mask
  - override /optimizer: adam

spatial:
  exponent: 0.5

data:
  # A batch of 30 patches is 5 from each of 6 excerpts.
  excerpt_seconds: 1.0
  batch_size: 6
  passes_per_epoch: 1

optimizer:
  milestones: [60, 120]

trainer:
  max_epochs: 200

early_stopping:
  patience: 7
