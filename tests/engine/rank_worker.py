"""One rank of test_ranks.py: its arguments are RANK SIZE FOLDER SCENARIO...."""

import os
import signal
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
from torch import distributed

import torchsa as sa
from tests.helpers import STREAMING

rank, size, folder = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
f = sa.functions.ishigami()
rows = []


def study(model=f, method=sa.sobol, **options):
    def counted(x):
        rows.append(len(x))
        return model(x)

    options = {"n": 1024, "seed": 0, "batch_size": 160} | options
    return method(counted, f.problem, process_group=distributed.group.WORLD, **options)


def in_stages(**options):
    network = sa.functions.relu_network(70, decay=1, seed=1).double()
    options = {"tol": 0.02, "seed": 0, "process_group": distributed.group.WORLD} | options
    return sa.indices(network, network.problem, **options)


def failing(action):
    return lambda x: action(x) if rank == 1 and len(rows) == 5 else f(x)


def interrupt(x):
    signal.raise_signal(signal.SIGINT)
    return f(x)


SCENARIOS = {
    "plain": lambda: study(second_order=True),
    "tiny": lambda: study(n=2),
    "unseeded": lambda: study(seed=None),
    "tol": lambda: study(n=128, tol=0.02, checkpoint=folder / "tol", checkpoint_seconds=0),
    "dropping": lambda: study(lambda x: f(x) / (x[:, 0] < 3), on_invalid="drop"),
    "error": lambda: study(failing(lambda x: 1 / 0), checkpoint=folder / "error"),
    "interrupt": lambda: study(failing(interrupt), checkpoint=folder / "interrupt"),
    "nan": lambda: study(failing(lambda x: f(x) * torch.nan)),
    "other seed": lambda: study(seed=rank),
    "other n": lambda: study(n=1024 >> rank),
    "other model": lambda: study(lambda x: f(x) + rank),
    "bad option": lambda: study(n=-rank or 1024),
    "resume": lambda: study(checkpoint=folder / "error"),
    "indices": lambda: in_stages(checkpoint=folder / "indices"),
    "surrogate": lambda: sa.indices(
        f, f.problem, surrogate="chaos", seed=0, process_group=distributed.group.WORLD
    ),
    "other tol": lambda: in_stages(tol=0.02 + rank),
    "death": lambda: study(failing(lambda x: os._exit(0))),
}
SCENARIOS |= {
    name: partial(study, f, method, dtype=torch.float64) for name, method in STREAMING.items()
}

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
torch.set_num_threads(1)
warnings.simplefilter("ignore")
distributed.init_process_group(
    "gloo", (folder / f"store{size}").as_uri(), rank=rank, world_size=size
)
for scenario in sys.argv[4:]:
    rows.clear()
    try:
        outcome = SCENARIOS[scenario]()
    except BaseException as error:
        outcome = f"{type(error).__name__}: {error}"
    torch.save((outcome, sum(rows[1:])), folder / f"{scenario}.{rank}")
