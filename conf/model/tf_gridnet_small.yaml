# A TF-GridNet that two cores can train: narrow, without attention, and with inputs that show directions
stft:
  n_fft: 512 # 64 ms at 8 kHz
  hop: 256
  window: sine
estimator:
  name: tf_gridnet
  features: 16
  blocks: 2
  kernel: 4
  stride: 4
  hidden_size: 32
  heads: 0
  delays: 6
  max_delay: 3.0e-4 # seconds that sound takes from the reference microphone to the farthest: 10 cm
refiners: 0
module:
  name: end_to_end
  through_spatial: false
  cost: si_sdr
  permute: [speech1, speech2]
