# What `finetune` adds to finetune.yaml for SCNet; see htdemucs.yaml.
always: # half of a published segment, at a tenth of the rate that trains it from scratch
  model:
    module: {name: end_to_end, through_spatial: false, domain: both, cost: l1}
  data: {excerpt_seconds: 5.5, batch_size: 1, excerpts_per_epoch: 250}
  optimizer: {lr: 5.0e-5, weight_decay: 0.0}
  trainer: {max_steps: 2000, gradient_clip_val: 5.0}

new_sources:
  optimizer: {lr: 3.0e-4}

lora:
  optimizer: {lr: 5.0e-4}
