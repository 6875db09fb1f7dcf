# The same parts, narrower, with the changes that let them learn in a few thousand steps.
stft:
  n_fft: null # the power of two nearest to 64 ms
  hop: null # half of it
  window: hamming
estimator:
  name: mad_twinnet
  encoder_hz: 3000
  decoder_size: 256
  denoiser_size: 128
  sequence_frames: 32
  context_frames: 4
  prior: predominant
  input_level: 1.0
  input_exponent: 0.5
  open_masks: true
refiners: 0
module:
  name: mad_twinnet
  target: magnitude
  clip: false
