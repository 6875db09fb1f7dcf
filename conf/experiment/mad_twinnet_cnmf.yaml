# @package _global_
# MaD-TwinNet, then CNMF (Muñoz-Montoro et al.); scripts/papers/munoz_montoro.py places stems in their room
defaults:
  - mad_twinnet
  - override /spatial: cnmf

data:
  sources: [vocals, accompaniment]

scores:
  metrics: [] # 200 iterations on every validation song would take longer than the epoch
