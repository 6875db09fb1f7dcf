# TensorBoard's event files in run_dir/tensorboard, beside metrics.csv. Needs the tensorboard extra
name: tensorboard
examples: 1 # validation tracks with audio and spectrograms
examples_every: 5 # validations; the first and the last of a stage always have them
