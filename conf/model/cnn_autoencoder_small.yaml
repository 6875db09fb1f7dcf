# The same layers, with the changes that let them learn in a few thousand steps.
stft:
  n_fft: null # the power of two nearest to 64 ms
  hop: null # half of it
  window: hann
estimator:
  name: cnn_autoencoder
  patch_frames: 16
  patch_overlap: 12
  vertical_filters: 192
  horizontal_filters: 64
  horizontal_frames: 7
  bottleneck: 256
  tied: false
  skip: true
  input_exponent: 0.5
refiners: 0
module:
  name: cnn_autoencoder
  alpha: 0.001
  beta: 0.01
  beta_vocals: 0.03
