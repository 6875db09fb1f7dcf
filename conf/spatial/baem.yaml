# FASST's binary activation EM, for talkers in noise
name: baem
