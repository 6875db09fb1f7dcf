# DNN_0, DNN_1 and DNN_2 for speech, at the sizes of Nugraha et al., section 1.4.2. F is bins, J is sources.
stft:
  n_fft: 1024
  hop: 512
  window: hamming
front_end:
  array: chime3 # audio with another number of channels is aligned by GCC-PHAT
estimator:
  name: dnn
  open_output: true
  input_size: F
  hidden_size: FJ
  hidden_layers: 3
  dropout: 0.0
refiner:
  name: dnn
  open_output: true
  input_size: FJ
  hidden_size: FJ
  hidden_layers: 3
  dropout: 0.0
refiners: 2
layerwise: true
module:
  name: nugraha
  cost: kl
  l2: 1.0e-5
  frames_per_excerpt: 25
  memory_gb: 20 # per node; CHiME-3's training sets take 17 for a refiner
