# @package _global_
# MaD-TwinNet, then CNMF (Muñoz-Montoro et al.); scripts/papers/munoz_montoro.py places stems in their room
defaults:
  - mad_twinnet
  - override /spatial: cnmf

model:
  stft: # the paper's, for the network too
    n_fft: 2048
    hop: 1024
    window_size: null

data:
  excerpt_seconds: 1.5
  sources: [vocals, accompaniment]

scores:
  metrics: [] # 200 iterations on every validation song would take longer than the epoch
