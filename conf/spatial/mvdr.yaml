# A beamformer, which gives each source at one microphone; taps above 0 make it convolutional
name: mvdr
mask_floor: 1.0
ban: false
taps: 0
