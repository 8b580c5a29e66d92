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
ROUNDS = 4


def loopback_bytes() -> int:
    """All that this machine has sent to itself, headers included. Only Linux tells."""
    counter = Path("/sys/class/net/lo/statistics/tx_bytes")
    return int(counter.read_text()) if counter.exists() else 0


def rank(index: int, size: int, store: str, shared: bool, findings: Any) -> None:
    """Without sharing, each process runs its part as a study of its own: the machine's ceiling."""
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", store, rank=index, world_size=size)
    model, problem = WORK.torch_model(), sa.Problem.uniform(WORK.k)
    for n in (2**10, WORK.n):  # the first only warms up
        distributed.barrier()
        began, sent = time.perf_counter(), loopback_bytes()
        group = distributed.group.WORLD if shared else None
        result = sa.sobol(model, problem, n if shared else n // size, seed=0, process_group=group)
        result.interval("total_order")
        distributed.barrier()
    if index == 0:
        findings.put((time.perf_counter() - began, (loopback_bytes() - sent) / size))
    distributed.destroy_process_group()


def run(size: int, shared: bool) -> tuple[float, float]:
    findings = torch.multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(
            rank, (size, Path(folder, "store").as_uri(), shared, findings), size
        )
    return findings.get()


if __name__ == "__main__":
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    cases = {"One rank": (1, True), "Two ranks": (2, True), "Two separate half studies": (2, False)}
    rounds = [{name: run(*case) for name, case in cases.items()} for _ in range(ROUNDS)]
    best = {name: min(found[name] for found in rounds) for name in cases}
    print_table(
        [WORK.title, "Seconds", "Faster", "Sent per rank, kB"],
        [
            [name, f"{seconds:.3g}", f"{best['One rank'][0] / seconds:.2f}×", f"{sent / 1e3:.0f}"]
            for name, (seconds, sent) in best.items()
        ],
    )
