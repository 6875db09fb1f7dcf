# DNN-A and DNN-B at the sizes of Grais et al. F is bins, J is sources.
stft:
  n_fft: 2048
  hop: 512
  window: hann
estimator:
  name: dnn_a
  hidden_size: F
  hidden_layers: 3
refiner:
  name: dnn_b
  unit_inputs: false
  hidden_size: 2FJ
  hidden_layers: 3
refiners: 1
module:
  name: grais
  frames_per_excerpt: 10
refiner_module:
  name: grais
  discrimination: 0.2
  frames_per_excerpt: 10
