# Complex NMF with direction-of-arrival kernels; give spatial.array
name: cnmf
