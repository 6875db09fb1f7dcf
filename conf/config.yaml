# The root of every run's settings. An experiment chooses from the groups and adjusts them.
defaults:
  - _self_
  - data: default
  - model: dnn
  - spatial: em
  - optimizer: adamw
  - trainer: default
  - logger: csv
  - launcher: local
  - experiment: null

run_dir: null
seed: 0

checkpoint:
  every_n_steps: 500
  every_minutes: 30 # also when this long has passed since the last; null goes by steps alone
  monitor: val/loss # chooses the weights that a stage keeps; val/sdr and val/sdr/<source> work too
  average: null # such as 0.999: validate and keep a moving average of the weights, with this decay per step

early_stopping:
  monitor: ${checkpoint.monitor}
  patience: null # validations without improvement; null never stops

scores:
  metrics: [sdr] # of sdr, isr, sir and sar, logged for the validation tracks; [] turns the separation off
  protocol: v3 # each track as one window, or v4, or sisec2016
  round_references: false # to 16 bits, which ISR, SIR and SAR need on MP3, Ogg or AAC stems
