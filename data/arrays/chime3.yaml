# The tablet of CHiME-3 and CHiME-4 (Barker, Marxer, Vincent and Watanabe, 2015), as the baseline localiser has it.
# Metres: x left to right, y bottom to top, z towards the talker. Microphones are counted from 1.
microphones:
  - [-0.10, 0.095, 0.0]
  - [0.0, 0.095, -0.02]
  - [0.10, 0.095, 0.0]
  - [-0.10, -0.095, 0.0]
  - [0.0, -0.095, 0.0]
  - [0.10, -0.095, 0.0]
reference: 5
facing_away: [2] # left out of localisation
talker: # where the mouth can be: from, to, step
  x: [-0.45, 0.45, 0.02]
  y: [-0.45, 0.45, 0.02]
  z: [0.15, 0.45, 0.10]
