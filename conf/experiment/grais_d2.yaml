# @package _global_
# Grais et al.'s system D2: DNN-A, then DNN-B with λ = 0.2
defaults:
  - grais

model:
  refiner_module:
    discrimination: 0.2
