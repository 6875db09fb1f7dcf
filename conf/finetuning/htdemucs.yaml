# What `finetune` adds to finetune.yaml for HTDemucs, unless it is given an experiment. Later sections add to earlier ones.
always: # the cost, rate and clipping with which its authors fine-tune
  model:
    module: {name: end_to_end, through_spatial: false, domain: waveform, cost: l1}
  data: {excerpt_seconds: 3.9, batch_size: 2, excerpts_per_epoch: 500}
  optimizer: {lr: 1.0e-4, weight_decay: 0.0}
  trainer: {max_steps: 2000, gradient_clip_val: 5.0}

new_sources: # for a split, lent or fresh head; docs/results.md has the comparison that chose this
  model:
    module: {cost: sdr}
  data: {excerpt_seconds: 1.5, batch_size: 1}
  optimizer:
    name: muon
    lr: 3.0e-3
    freeze: [encoder, tencoder, freq_emb, crosstransformer, channel_upsampler, channel_upsampler_t]
  trainer: {max_steps: 1200}

lora: # with optimizer.lora=RANK
  optimizer: {name: adamw, lr: 1.0e-3, freeze: []}
