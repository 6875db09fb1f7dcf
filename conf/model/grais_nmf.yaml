# DNN-A and the NMF baseline at the sizes of Grais et al. F is bins.
stft:
  n_fft: 2048
  hop: 512
  window: hann
estimator:
  name: dnn_a
  hidden_size: F
  hidden_layers: 3
refiner:
  name: nmf
  components: 80
refiners: 1
module:
  name: grais
  frames_per_excerpt: 10
