# FASST's subsource EM for talkers in noise, from spectra that are fitted first
name: ssem
warm_up: 3
