# wandb sweep conf/wandb_sweep.yaml, then wandb agent SWEEP_ID on each machine. Set data.root first.
# Each run gets a folder of its own under run_dir.
program: lightning-sep
method: bayes
metric:
  name: val/sdr
  goal: maximize
parameters:
  data.root:
    value: musdb18
  optimizer.lr:
    distribution: log_uniform_values
    min: 0.0002
    max: 0.005
  model.module.cost:
    values: [mse, kl, ps]
  spatial.spatial_updates:
    values: [1, 2, 4]
command:
  - ${env}
  - ${program}
  - train
  - experiment=nugraha_music_small
  - run_dir=runs/sweep
  - logger=wandb
  - ${args_no_hyphens}
