# The refiner of speech_v2, trained through the spatial stage, after any estimator
refiners: 1
refiner:
  name: band_split
refiner_module:
  name: end_to_end
  through_spatial: true
  floor: 0.003
