# @package _global_
# The autoencoder report's experiment 5: shorter filters, fewer of them, and max-pooling
defaults:
  - cnn_autoencoder

model:
  estimator:
    vertical_fraction: 0.333
    max_pool: true
    horizontal_filters: 6
