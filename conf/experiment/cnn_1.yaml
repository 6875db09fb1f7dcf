# @package _global_
# The autoencoder report's experiment 1: a rate of 1e-5, on half the songs
defaults:
  - cnn_autoencoder

optimizer:
  lr: 1.0e-5
