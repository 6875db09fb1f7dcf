run_dir: tuning
seed: 0
checkpoint:
  every_n_steps: 500
  monitor: val/sdr
  average: null
early_stopping:
  monitor: val/sdr
  patience: null
scores:
  metrics:
  - sdr
  protocol: v3
  round_references: false
data:
  root: corpus
  sources: null
  sample_rate: 8000
  channels: null
  excerpt_seconds: 0.1
  utterances: false
  batch_size: 2
  passes_per_epoch: 1.0
  excerpts_per_epoch: 1600
  validation: by_song
  validation_fraction: 0.2
  validation_seconds: 60.0
  shares: null
  chime: null
  augment:
    gain_db: 3.0
    channel_swap: 0.5
    remix: 0.8
    semitones: 2.0
    equalize_db: 0.0
    reverb: 0.0
  num_workers: 0
  cache_dir: null
  cache_gb: 40.0
model:
  stft:
    n_fft: 64
    hop: 32
    window: hamming
  estimator:
    name: dnn
    input_size: 8
    hidden_size: 8
    hidden_layers: 2
    dropout: 0.0
    context: 2
    context_step: 2
    level_frames: 32
    input_exponent: 0.5
    scale_output: true
    residual: false
  refiner:
    name: dnn
    input_size: 8
    hidden_size: 8
    hidden_layers: 2
    dropout: 0.0
    context: 1
    context_step: 2
    level_frames: 32
    input_exponent: 0.5
    scale_output: true
    residual: true
  refiners: 1
  layerwise: false
  module:
    name: nugraha
    cost: mse
    l2: 0.0
    frames_per_excerpt: null
    statistics_frames: 30000
  refiner_module: null
  front_end: null
  speeds: []
spatial:
  name: em
  spatial_updates: 4
  update: weighted
  normalize: true
  regularization: 1.0e-05
  psd_floor: 1.0e-08
  backend: auto
optimizer:
  name: adamw
  lr: 0.001
  weight_decay: 0.01
  schedule: cosine
  warmup_steps: 20
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: -1
  max_steps: 4
  log_every_n_steps: 10
  num_sanity_val_steps: 0
  enable_model_summary: false
  gradient_clip_val: 1.0
logger:
  name: csv
launcher:
  name: local
parent:
  path: run/model.safetensors
  digest: e5bc131097bd4038
  artifact: null
