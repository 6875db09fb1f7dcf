# Submit to SLURM, one task per device
name: slurm
partition: null # null is the cluster's default
nodes: null # null follows trainer.num_nodes
gpus_per_node: null # null follows trainer.devices if trainer.accelerator is gpu; 0 asks for none
time: "24:00:00" # minutes, or [days-]hours:minutes:seconds
cpus_per_task: 4 # cores for each device, of which the loader workers get most
memory_gb: null # per node
account: null # as for sbatch
qos: null # as for sbatch
constraint: null # as for sbatch
requeue: true # continue after pre-emption and at the time limit
max_timeouts: 10 # requeues at the time limit
signal_seconds: 120 # before the time limit, to write a checkpoint
array_parallelism: 64 # runs of a sweep at a time
setup: [] # shell lines before srun, such as "module load cuda"
sbatch: {} # further #SBATCH options, such as {mail-type: END}
dry_run: false # print the batch script and submit nothing
