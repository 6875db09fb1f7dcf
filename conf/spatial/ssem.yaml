# FASST's subsource EM, for talkers in noise
name: ssem
