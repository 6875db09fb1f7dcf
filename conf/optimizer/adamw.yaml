name: adamw
lr: 1.0e-3
weight_decay: 0.01
schedule: cosine # to zero at the end of each stage
warmup_steps: 50
