# Four microphones on a horizontal circle 10 cm across, as in a conference phone. Metres.
microphones:
  - [0.05, 0.0, 0.0]
  - [0.0, 0.05, 0.0]
  - [-0.05, 0.0, 0.0]
  - [0.0, -0.05, 0.0]
