# The binary activation EM as Thiemann and Vincent have it
name: baem
random_noise: true
