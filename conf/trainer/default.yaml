# One device, a GPU if there is one
# Any argument of Lightning's Trainer may be added. Limits apply to each stage.
accelerator: auto
devices: 1
max_epochs: 100
max_steps: -1
log_every_n_steps: 10
num_sanity_val_steps: 0
enable_model_summary: false
