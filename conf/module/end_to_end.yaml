# The SDR of the separated waveforms, with gradients through the spatial stage
name: end_to_end
through_spatial: true
domain: waveform
cost: sdr
