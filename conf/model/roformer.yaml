# A Mel-Band RoFormer with the transformers of the published vocal models.
stft: # for a spatial stage only: the network has its own
  n_fft: null
  window: hann
estimator:
  name: roformer
  kind: mel_band # or band_split, with band_widths
  channels: 2
  bands: 60
  features: 384
  blocks: 6
  heads: 8
  head_size: 64
  mask_layers: 1
  segment: ${data.excerpt_seconds}
refiners: 0
module:
  name: end_to_end
  through_spatial: false
  domain: both
  cost: l1
