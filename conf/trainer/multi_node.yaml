# Two machines of eight GPUs
accelerator: gpu
devices: 8
num_nodes: 2
strategy: ddp
precision: bf16-mixed
