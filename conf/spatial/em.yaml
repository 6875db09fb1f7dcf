# Multichannel EM with 4 weighted updates
name: em
spatial_updates: 4
update: weighted
