# @package _global_
# DNN-A and DNN-B (λ = 0.2) with the paper's sizes, each trained on half the songs (Grais et al.)
defaults:
  - override /model: grais
  - override /spatial: mask
  - override /optimizer: sgd

spatial:
  exponent: 0.5

data:
  # The paper's minibatch of 100 frames is 10 from each of 10 excerpts. At 44.1 kHz an excerpt has 87 frames.
  channels: 1
  excerpt_seconds: 1.0
  batch_size: 10
  passes_per_epoch: 8.7
  shares: [1, 1]

trainer:
  max_epochs: 200
