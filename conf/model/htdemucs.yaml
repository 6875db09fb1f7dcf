# Hybrid Transformer Demucs at its published size. Needs the demucs extra.
stft: # for a spatial stage only: the network has its own
  n_fft: 4096
  hop: 1024
  window: hann
estimator:
  name: htdemucs
  segment: 7.8
  members:
    - {bottom_channels: 512, dconv_mode: 3, t_dropout: 0.02}
refiners: 0
module:
  name: end_to_end
  through_spatial: false
  domain: waveform
  cost: l1
