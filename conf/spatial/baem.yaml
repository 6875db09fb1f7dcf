# FASST's binary activation EM for talkers in noise, with the additions that make it work without tuning
name: baem
warm_up: 3
presence: 1.0
regularization: 50.0
smoothing: 2
