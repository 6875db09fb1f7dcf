# @package _global_
# The autoencoder report's experiment 7: a rate of 1e-5
defaults:
  - cnn_autoencoder

optimizer:
  lr: 1.0e-5
