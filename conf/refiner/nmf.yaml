# Grais et al.'s KL-NMF enhancement, with 80 bases per source, after any estimator
refiners: 1
refiner:
  name: nmf
  components: 80
refiner_module:
  name: grais
