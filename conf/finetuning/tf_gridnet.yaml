# What `finetune` adds to finetune.yaml for a TF-GridNet; see htdemucs.yaml.
always:
  model:
    module: {name: end_to_end, through_spatial: false, cost: si_sdr}
  data: {excerpt_seconds: 4.0, batch_size: 1, excerpts_per_epoch: 250}
  optimizer: {lr: 2.0e-4, weight_decay: 0.0}
  trainer: {max_steps: 2000}
  scores: {metrics: [si_sdr, sdr], leave_out: [noise]}
  checkpoint: {monitor: val/si_sdr}
