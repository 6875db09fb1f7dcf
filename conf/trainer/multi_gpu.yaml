# Every GPU of one machine
accelerator: gpu
devices: -1
strategy: ddp
precision: bf16-mixed
