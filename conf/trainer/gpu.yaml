# One GPU
accelerator: gpu
devices: 1
precision: bf16-mixed # 16-mixed before NVIDIA's Ampere
