# @package _global_
# The autoencoder report's experiment 8: that rate, falling after 10 and 50 epochs
defaults:
  - cnn_7

optimizer:
  milestones: [10, 50]
