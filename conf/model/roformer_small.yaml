# A Mel-Band RoFormer that two cores can train. It hears each channel alone.
stft:
  n_fft: null
  window: hann
estimator:
  name: roformer
  kind: mel_band
  channels: 1
  bands: 16
  features: 48
  blocks: 2
  heads: 3
  head_size: 16
  mask_layers: 1
  mask_expansion: 2
  segment: ${data.excerpt_seconds}
refiners: 0
module:
  name: end_to_end
  through_spatial: false
  domain: waveform
  cost: sdr
  floor: 0.03
