defaults:
  - two_talkers_small
imports: [array_mask.py] # beside this file
model:
  estimator: {name: array_mask}
