# DNN_0 and DNN_1 for music, at the sizes of Nugraha et al., section 1.4.3. F is bins, J is sources.
stft:
  n_fft: 2048
  hop: 1024
  window: hamming
estimator:
  name: dnn
  open_output: true
  input_size: 2F
  hidden_size: FJ
  hidden_layers: 3
  dropout: 0.5
refiner:
  name: dnn
  open_output: true
  input_size: FJ
  hidden_size: FJ
  hidden_layers: 2
  dropout: 0.5
refiners: 1 # each is trained on the spatial stage's output for the networks before it
layerwise: true # one training stage per hidden layer
module:
  name: nugraha
  cost: mse
  l2: 1.0e-5
  frames_per_excerpt: 10
