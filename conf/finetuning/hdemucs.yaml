# What `finetune` adds to finetune.yaml for HDemucs; see htdemucs.yaml.
always:
  model:
    module: {name: end_to_end, through_spatial: false, domain: waveform, cost: l1}
  data: {excerpt_seconds: 5.5, batch_size: 2, excerpts_per_epoch: 500}
  optimizer: {lr: 1.0e-4, weight_decay: 0.0}
  trainer: {max_steps: 2000, gradient_clip_val: 5.0}

new_sources:
  optimizer:
    rates: {decoder: 3.0e-4}

lora:
  optimizer: {lr: 1.0e-3}
