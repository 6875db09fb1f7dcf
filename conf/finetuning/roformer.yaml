# What `finetune` adds to finetune.yaml for a RoFormer; see htdemucs.yaml.
always: # the rate of the published configurations
  model:
    module: {name: end_to_end, through_spatial: false, domain: both, cost: l1}
  data: {excerpt_seconds: 4.0, batch_size: 1, excerpts_per_epoch: 250}
  optimizer: {lr: 1.0e-5, weight_decay: 0.0}
  trainer: {max_steps: 2000, gradient_clip_val: 5.0}

new_sources:
  optimizer:
    rates: {mask_estimators: 3.0e-4}

lora:
  optimizer: {lr: 1.0e-4}
