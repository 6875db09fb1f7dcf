# The same two networks, narrower.
stft:
  n_fft: null # the power of two nearest to 64 ms
  hop: null # half of it
  window: hamming
estimator:
  name: dnn
  input_size: 512
  hidden_size: 768
  hidden_layers: 3
  dropout: 0.0
refiner:
  name: dnn
  input_size: 512
  hidden_size: 768
  hidden_layers: 2
  dropout: 0.0
refiners: 1
layerwise: false
module:
  name: nugraha
  cost: kl
  l2: 0.0
  frames_per_excerpt: null
