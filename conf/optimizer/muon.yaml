name: muon
lr: 5.0e-3
weight_decay: 0.02
schedule: cosine
warmup_steps: 50
