# The subsource EM as Thiemann and Vincent have it
name: ssem
random_noise: true
