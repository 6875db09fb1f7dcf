# The large array of Muñoz-Montoro et al. Metres.
microphones:
  - [-0.5, 0.0, 0.0]
  - [0.5, 0.0, 0.0]
