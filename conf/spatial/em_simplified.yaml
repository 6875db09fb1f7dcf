# Multichannel EM with 2 weighted+simplified updates
name: em
spatial_updates: 2
update: weighted_simplified
