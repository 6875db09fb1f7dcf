# The same two networks, narrower, with the changes that let them learn in a few thousand steps.
stft:
  n_fft: null # the power of two nearest to 64 ms
  hop: null # half of it
  window: hamming
estimator:
  name: dnn
  input_size: 384
  hidden_size: 512
  hidden_layers: 2
  dropout: 0.15
  input_exponent: 0.5
  scale_output: true
refiner:
  name: dnn
  input_size: 256
  hidden_size: 256
  hidden_layers: 2
  dropout: 0.2
  context: 1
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
