# TF-GridNet at the size of its paper's systems for reverberant speech
stft:
  n_fft: 256 # 16 ms at 16 kHz; the paper takes 128 or 256 at 8 kHz
  hop: 128
  window: sine
estimator:
  name: tf_gridnet
  features: 48
  blocks: 6
  kernel: 4
  stride: 1
  hidden_size: 192
  heads: 4
refiners: 0
activation_checkpointing: true
module:
  name: end_to_end
  through_spatial: false
  cost: si_sdr
  permute: [speech1, speech2]
