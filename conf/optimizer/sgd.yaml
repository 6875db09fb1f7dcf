name: sgd
lr: 0.1
schedule: constant
warmup_steps: 0
