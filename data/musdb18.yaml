# MUSDB18 (Rafii, Liutkus, Stöter, Mimilakis and Bittner, 2017). See README.md for how to obtain it.

# The audio streams of a .stem.mp4, in order.
streams: [mixture, drums, bass, other, vocals]

# The training songs that the musdb package sets aside for validation.
validation:
  - Actions - One Minute Smile
  - Alexander Ross - Goodbye Bolero
  - ANiMAL - Rockshow
  - Clara Berry And Wooldog - Waltz For My Victims
  - Fergessen - Nos Palpitants
  - James May - On The Line
  - Johnny Lokke - Promises & Lies
  - Leaf - Summerghost
  - Meaxic - Take A Step
  - Patrick Talbot - A Reason To Leave
  - Skelpolu - Human Mistakes
  - Traffic Experiment - Sirens
  - Triviul - Angelsaint
  - Young Griffo - Pennies
