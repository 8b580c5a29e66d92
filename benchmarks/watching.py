"""What a progress bar and a checkpoint cost: `python -m benchmarks.watching`."""

import io
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchsa as sa
from benchmarks.harness import seconds
from benchmarks.report import print_table, typical
from benchmarks.workloads import Workload

ROUNDS, THREADS, ROW_SECONDS = 5, 32, 0.02


def on_threads(x: torch.Tensor) -> torch.Tensor:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(time.sleep, [ROW_SECONDS] * len(x)))
    return x.sum(1)


def study(model: Any, k: int, n: int, watch: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        checkpoint = Path(folder, "study") if watch == "checkpoint" else None
        sa.sobol(
            model, sa.Problem.uniform(k), n, seed=0, progress=watch == "bar", checkpoint=checkpoint
        )


def main() -> None:
    works = Workload((100,), 2**17), Workload((32, 128, 128, 1), 2**16)
    jobs = {work.title: partial(study, work.torch_model(), work.k, work.n) for work in works}
    jobs[f"{THREADS} threads, {1000 * ROW_SECONDS:g} ms a row"] = partial(study, on_threads, 8, 128)
    rows = []
    for title, job in jobs.items():
        turns = [partial(job, watch) for watch in (None, "bar", "checkpoint")]
        plain, *watched = np.array([[*map(seconds, turns)] for _ in range(1 + ROUNDS)])[1:].T
        rows.append([title, *(typical(times / plain) for times in watched)])
    print_table(["Time over a plain study's", "With a bar", "With a checkpoint"], rows)


if __name__ == "__main__":
    main()
