# The report's configuration: (t1, f1, t2, f2, N1, N2, NN) = (1, 513, 12, 1, 50, 30, 128).
stft:
  n_fft: 1024
  hop: 256
  window: hann
estimator:
  name: cnn_autoencoder
  patch_frames: 30
  patch_overlap: 25
  vertical_filters: 50
  vertical_fraction: 1.0
  max_pool: false
  horizontal_filters: 30
  horizontal_frames: 12
  bottleneck: 128
  dropout: 0.0
refiners: 0
module:
  name: cnn_autoencoder
  alpha: 0.001
  beta: 0.01
  beta_vocals: 0.03
  patches_per_excerpt: 5
