# @package _global_
# Grais et al.'s system D4: DNN-A, then DNN-B with λ = 0.4
defaults:
  - grais

model:
  refiner_module:
    discrimination: 0.4
