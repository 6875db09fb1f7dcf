# @package _global_
# A Mel-Band RoFormer, for GPUs (Wang, Lu and Won)
defaults:
  - band_split
  - override /model: roformer

data:
  excerpt_seconds: 8.0
  batch_size: 1

model:
  activation_checkpointing: true

optimizer:
  lr: 3.0e-4
  warmup_steps: 2000
