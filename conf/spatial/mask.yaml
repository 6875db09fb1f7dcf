# A single-channel Wiener mask; exponent 0.5 is the magnitude ratio mask
name: mask
exponent: 1.0
