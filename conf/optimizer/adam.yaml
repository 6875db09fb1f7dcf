name: adam
lr: 1.0e-3
schedule: constant
warmup_steps: 0
