# Multichannel NMF with panning gains, the baseline for CNMF
name: mnmf
