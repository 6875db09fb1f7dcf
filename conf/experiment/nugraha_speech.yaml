# @package _global_
# Alignment, three DNNs with the KL cost, and 20 spatial updates after each (Nugraha et al., 1.4.2)
defaults:
  - override /model: dnn_speech
  - override /spatial: em_exact
  - override /optimizer: adadelta

data:
  # The paper's minibatch of 100 frames is 25 from each of 4 utterances. An utterance has about 230 frames.
  utterances: true
  excerpt_seconds: 20.0
  batch_size: 4
  passes_per_epoch: 9

trainer:
  max_epochs: 100

early_stopping:
  patience: 10

scores:
  metrics: [] # separating the 3280 development utterances after every epoch would take longer than the epoch
