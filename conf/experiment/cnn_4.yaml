# @package _global_
# The autoencoder report's experiment 4: batches of 128
defaults:
  - cnn_3

data:
  batch_size: 32
