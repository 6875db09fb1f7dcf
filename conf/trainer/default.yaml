# One device, a GPU if there is one
# Any argument of Lightning's Trainer may be added. Limits apply to each stage.
accelerator: auto # or cpu, gpu or mps
devices: 1 # on each node; -1 is all
max_epochs: 100 # of each stage; -1 is no limit. A validation follows each epoch
max_steps: -1 # of each stage; -1 is no limit
log_every_n_steps: 10 # how often train/loss is logged
num_sanity_val_steps: 0 # validation tracks to try before training
enable_model_summary: false # print the layers at the start of each stage
