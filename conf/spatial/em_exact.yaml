# Multichannel EM with 20 exact updates, as Nugraha et al. use for speech
name: em
spatial_updates: 20
update: exact
normalize: false
