# @package _global_
# Grais et al.'s system D0: DNN-A, then DNN-B with λ = 0.0
defaults:
  - grais

model:
  refiner_module:
    discrimination: 0.0
