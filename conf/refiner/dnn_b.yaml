# Grais et al.'s DNN-B, in its small form, after any estimator
refiners: 1
refiner:
  name: dnn_b
  hidden_size: 384
  hidden_layers: 2
  activation: relu
  dropout: 0.1
  input_exponent: 0.5
  residual: true
refiner_module:
  name: grais
  discrimination: 0.2
  summed_magnitudes: false
