# Speech bases and spatial covariances from a corpus, and 50 iterations of FASST's EM on each recording.
stft:
  n_fft: 1024
  hop: 512
  window: sine
front_end:
  array: chime3
estimator:
  name: nmf_baseline
  channels: 6
  components: 32
  noise_components: 32
  iterations: 50
refiners: 0
module:
  name: nmf_baseline
