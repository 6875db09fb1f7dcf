# MaD-TwinNet at the authors' sizes: at 44.1 kHz the encoder has 744 units each way and the decoder 1488.
stft:
  n_fft: 4096
  hop: 384
  window: hamming
  window_size: 2049
estimator:
  name: mad_twinnet
  encoder_hz: 8000
  sequence_frames: 60
  context_frames: 10
  prior: predominant
refiners: 0
module:
  name: mad_twinnet
  twin_weight: 0.5
  masker_penalty: 1.0e-2
  denoiser_penalty: 1.0e-4
  sequences_per_excerpt: 1
