# A band-split RNN at the size of Luo and Yu's.
stft:
  n_fft: 2048
  hop: 512
  window: hann
estimator:
  name: band_split
  bands: 41
  features: 128
  hidden_size: 256
  blocks: 12
  mask_size: 512
  segment_frames: 512
refiners: 0
module:
  name: end_to_end
  through_spatial: false
  domain: both
  cost: l1
