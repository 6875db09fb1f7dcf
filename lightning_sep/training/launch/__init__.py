"""Starting runs elsewhere: SLURM and sweeps."""
