# Weighted prediction error: each frame less what 10 earlier ones, from 2 frames back, predict of it
name: wpe
taps: 10
delay: 2
iterations: 3
