# @package _global_
# DNN_0, multichannel EM and DNN_1 with the paper's sizes and training (Nugraha et al., 1.4.3)
defaults:
  - override /model: dnn
  - override /spatial: em
  - override /optimizer: adadelta

data:
  # The paper's minibatch of 100 frames is 10 frames from each of 10 excerpts. At 44.1 kHz an excerpt has about
  # 130 frames, so 13 passes give an epoch as many frames as the corpus has.
  excerpt_seconds: 3.0
  batch_size: 10
  passes_per_epoch: 13
  validation: within_songs

trainer:
  max_epochs: 100

early_stopping:
  patience: 10
