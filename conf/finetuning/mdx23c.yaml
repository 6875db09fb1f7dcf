# What `finetune` adds to finetune.yaml for MDX23C; see htdemucs.yaml.
always: # an excerpt fills 128 or 256 of the published models' frames
  model:
    module: {name: end_to_end, through_spatial: false, domain: waveform, cost: l1}
  data: {excerpt_seconds: 2.94, batch_size: 1, excerpts_per_epoch: 250}
  optimizer: {lr: 3.0e-5, weight_decay: 0.0}
  trainer: {max_steps: 2000, gradient_clip_val: 5.0}

new_sources:
  optimizer:
    rates: {final_conv: 3.0e-4}

lora:
  optimizer: {lr: 3.0e-4}
