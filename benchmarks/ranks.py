"""Two one-thread ranks against one, and what they exchange: `python -m benchmarks.ranks`."""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import torch
from torch import distributed

import torchsa as sa
from benchmarks.report import print_table
from benchmarks.workloads import Workload

WORK = Workload((32, 128, 128, 1), 2**18)
ROUNDS = 3


def loopback_bytes() -> int:
    """All that this machine has sent to itself, headers included. Only Linux tells."""
    counter = Path("/sys/class/net/lo/statistics/tx_bytes")
    return int(counter.read_text()) if counter.exists() else 0


def rank(index: int, size: int, store: str, findings: Any) -> None:
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", store, rank=index, world_size=size)
    model, problem = WORK.torch_model(), sa.Problem.uniform(WORK.k)
    for n in (2**10, WORK.n):  # the first only warms up
        distributed.barrier()
        began, sent = time.perf_counter(), loopback_bytes()
        result = sa.sobol(model, problem, n, seed=0, process_group=distributed.group.WORLD)
        result.interval("total_order")
    if index == 0:
        findings.put((time.perf_counter() - began, (loopback_bytes() - sent) / size))
    distributed.destroy_process_group()


def run(size: int) -> tuple[float, float]:
    findings = torch.multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank, (size, Path(folder, "store").as_uri(), findings), size)
    return findings.get()


if __name__ == "__main__":
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    (alone, _), (shared, sent) = map(
        min, zip(*[(run(1), run(2)) for _ in range(ROUNDS)], strict=True)
    )
    print_table(
        ["Workload", "One rank, s", "Two ranks, s", "Faster", "Sent per rank, kB"],
        [
            [
                WORK.title,
                f"{alone:.3g}",
                f"{shared:.3g}",
                f"{alone / shared:.2f}×",
                f"{sent / 1e3:.0f}",
            ]
        ],
    )
