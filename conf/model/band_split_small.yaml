# A band-split RNN that two cores can train.
stft:
  n_fft: null # the power of two nearest to 64 ms
  hop: null # half of it
  window: sine
estimator:
  name: band_split
  bands: 12
  features: 48
  hidden_size: 48
  blocks: 2
  mask_size: 128
  segment_frames: 256
refiners: 0
module:
  name: end_to_end
  through_spatial: false
  domain: waveform
  cost: sdr
  floor: 0.03
