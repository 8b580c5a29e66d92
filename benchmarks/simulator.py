"""A slow simulator on eight workers and on one: `python -m benchmarks.simulator [N]`.

The bar and a checkpoint are on, and the time includes starting the workers.
"""

import io
import math
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path

import torchsa as sa
from benchmarks.harness import Entry, side_by_side
from benchmarks.report import print_table

WORKERS, RUN_SECONDS, BLOCKS = 8, 0.05, 256
PROBLEM = sa.Problem({"a": (0, 1), "b": (0, 1)})


def study(workers: int, n: int, is_uneven: bool) -> Callable[[], list[float]]:
    """The job gives the runs that were made, and the seconds that they slept."""

    def job() -> list[float]:
        with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
            log = Path(folder, "runs")

            def run(a: float, b: float) -> float:  # a closure, so that workers import no torch
                seconds = RUN_SECONDS * (-math.log(a) if is_uneven else 1)
                time.sleep(seconds)
                with log.open("a") as file:
                    print(seconds, file=file)
                return a + 2 * b

            model, checkpoint = sa.simulator(run, workers=workers), Path(folder, "study")
            sa.sobol(model, PROBLEM, n, seed=0, progress=True, checkpoint=checkpoint)
            slept = [float(line) for line in log.read_text().split()]
        return [len(slept), sum(slept)]

    return job


def main(n: int = BLOCKS) -> None:
    job, rows = "benchmarks.simulator:study", []
    for title, is_uneven in ("50 ms", False), ("50 ms on average, exponential", True):
        entries = {str(count): Entry(job, (count, n, is_uneven)) for count in (1, WORKERS)}
        one, many = side_by_side(entries, sittings=1, rounds=0).values()
        (runs, slept), design = many.answer, sa.SobolDesign(PROBLEM, n).evaluations
        busy = slept / (WORKERS * many.cold)
        rows.append([title, f"{one.cold / many.cold:.2f}×", f"{busy:.0%}", f"{runs} for {design}"])
    print_table(["A run takes", f"{WORKERS} workers against 1", "Workers busy", "Runs made"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
