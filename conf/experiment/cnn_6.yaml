# @package _global_
# The autoencoder report's experiment 6: the same with dropout
defaults:
  - cnn_5

model:
  estimator:
    dropout: 0.5
