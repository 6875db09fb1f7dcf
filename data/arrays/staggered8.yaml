# Eight microphones in three staggered rows, 5 cm apart, as Thiemann and Vincent take from the DEMAND array. Metres.
# The first two are the centre row, and the first four a diamond.
microphones:
  - [-0.025, 0.0, 0.0]
  - [0.025, 0.0, 0.0]
  - [0.0, 0.0433, 0.0]
  - [0.0, -0.0433, 0.0]
  - [-0.05, 0.0433, 0.0]
  - [0.05, 0.0433, 0.0]
  - [-0.05, -0.0433, 0.0]
  - [0.05, -0.0433, 0.0]
