# @package _global_
# The autoencoder report's experiment 3: batches of 64
defaults:
  - cnn_autoencoder

model:
  module:
    patches_per_excerpt: 4

data:
  batch_size: 16
