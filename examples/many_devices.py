"""One study on several GPUs or CPU processes, saved as it goes.

    torchrun --standalone --nproc-per-node 2 examples/many_devices.py

Stop it at any time and run it again, with any number of processes, to go on.
"""

import os

import torch
from torch import distributed, nn

import torchsa as sa

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")

torch.manual_seed(0)  # every rank needs the same weights
network = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 1)).to(device)
result = sa.sobol(
    network,
    sa.Problem.uniform(16),
    tol=0.002,
    checkpoint="study.safetensors",
    process_group=distributed.group.WORLD,
)
if distributed.get_rank() == 0:
    print(result)
distributed.destroy_process_group()
