# What `finetune` changes in config.yaml unless it is given an experiment. `model` and `spatial` come from MODEL.
data:
  excerpt_seconds: 1.0
  excerpts_per_epoch: 1600
  validation_seconds: 60
  augment:
    gain_db: 3.0
    channel_swap: 0.5
    remix: 0.8
    semitones: 2.0
optimizer:
  lr: 1.0e-3
  warmup_steps: 20
trainer:
  max_epochs: -1
  max_steps: 500
  gradient_clip_val: 1.0
checkpoint:
  monitor: val/sdr
