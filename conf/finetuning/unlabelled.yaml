# What `finetune` adds to finetune.yaml with data.unlabelled, unless it is given an experiment. A family's file adds to it.
always:
  data:
    excerpt_seconds: 2.0
    batch_size: 4
    excerpts_per_epoch: 800
    validation_seconds: 10
    num_workers: 0 # the labels are plain WAV files, and reading them is quick
    augment: {channel_swap: 0.0, remix: 0.0, semitones: 0.0} # labels are always remixed
  optimizer: {lr: 5.0e-4}
  trainer: {max_steps: 600}
  checkpoint: {average: 0.99}
