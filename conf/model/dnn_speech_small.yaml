# The same three networks, narrower, with the changes that let them learn in a few thousand steps.
stft:
  n_fft: null # the power of two nearest to 64 ms
  hop: null # half of it
  window: hamming
front_end:
  array: chime3
estimator:
  name: dnn
  input_size: 384
  hidden_size: 512
  hidden_layers: 2
  dropout: 0.1
  input_exponent: 0.5
  scale_output: true
  residual: true
refiner:
  name: dnn
  input_size: 256
  hidden_size: 384
  hidden_layers: 2
  dropout: 0.1
  context: 1
  input_exponent: 0.5
  scale_output: true
  residual: true
refiners: 2
layerwise: false
module:
  name: nugraha
  cost: kl
  l2: 0.0
  frames_per_excerpt: 96
  statistics_frames: 20000
  memory_gb: 4
