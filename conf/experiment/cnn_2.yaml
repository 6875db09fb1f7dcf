# @package _global_
# The autoencoder report's experiment 2: batches of 30 patches
defaults:
  - cnn_autoencoder
