# Run here, in this process or under torchrun or srun
name: local
