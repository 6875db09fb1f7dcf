# @package _global_
# HTDemucs from scratch, for GPUs; `finetune htdemucs` starts from its weights
defaults:
  - band_split
  - override /model: htdemucs

data:
  excerpt_seconds: 7.8
  batch_size: 4

optimizer:
  lr: 3.0e-4
  weight_decay: 0.0
