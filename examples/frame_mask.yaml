defaults:
  - band_split_small
imports: [frame_mask.py] # beside this file
model:
  estimator: {name: frame_mask, hidden_size: 128}
  speeds: []
