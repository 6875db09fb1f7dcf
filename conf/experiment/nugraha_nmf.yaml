# @package _global_
# The NMF baseline of Nugraha et al.'s tables 1.1 and 1.2; evaluate it with data.chime.context_seconds=5
defaults:
  - override /model: nmf_baseline
  - override /spatial: direct
  - override /optimizer: sgd

data:
  utterances: true
  excerpt_seconds: 20.0
  batch_size: 4

trainer:
  max_epochs: 1

scores:
  metrics: [] # 50 iterations on every development utterance would take hours
