format_version: 1
protocol:
  version: v4
  window: 1.0
  hop: 1.0
  over_windows: median
  excluded: []
  round_references: false
name: model
split: test
metrics:
- sdr
- isr
- sir
- sar
sources:
- vocals
- bass
setup:
  system:
    model: 4eb6902c9190f66d
    spatial:
      name: em
      spatial_updates: 4
      update: weighted
      normalize: true
      regularization: 1.0e-05
      psd_floor: 1.0e-08
      backend: auto
    refiners: 1
  stems:
    vocals:
    - vocals
    bass:
    - bass
  scorer: lightning-sep
notes: []
track_names:
- test song 0
- test song 1
- test song 2
