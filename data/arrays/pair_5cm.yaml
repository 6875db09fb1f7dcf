# The small array of Muñoz-Montoro et al. Metres.
microphones:
  - [-0.025, 0.0, 0.0]
  - [0.025, 0.0, 0.0]
