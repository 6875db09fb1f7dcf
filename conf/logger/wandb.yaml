# Weights & Biases. Nulls follow WANDB_PROJECT and the other WANDB_ variables.
name: wandb
project: null # else lightning-sep
entity: null
run_name: null # else the run directory's name
group: null
tags: []
offline: false # without a login it is offline anyway
timeout: 30 # seconds to wait for the server at the start, before going offline, and at the end
examples: 1 # validation tracks to listen to; 0 for none
examples_every: 5 # validations; the last of each stage is always logged
log_model: true
