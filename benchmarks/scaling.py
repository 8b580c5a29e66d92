"""Time and memory as a study grows: `python -m benchmarks.scaling`."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.contenders import Job
from benchmarks.harness import Entry, measure, side_by_side
from benchmarks.report import print_table
from benchmarks.workloads import WORKLOADS, Workload

LARGE = [
    Workload((100,), 2**20),
    Workload((8,), 2**20),
    Workload((8,), 2**27),
    Workload((20_000, 128, 128, 1), 2**8),
    Workload((20_000,), 2**6),
]


def study(spec: list[Any]) -> Job:
    from benchmarks import contenders

    warnings.simplefilter("ignore")  # of n, and of the number of dimensions
    return contenders.torchsa(spec, "cpu")


def growth(work: Workload) -> list[str]:
    """The time at 10 n over that at n, and the peak there."""
    sizes = {"small": work, "large": work._replace(n=10 * work.n)}
    entries = {name: Entry("benchmarks.scaling:study", [size]) for name, size in sizes.items()}
    small, large = side_by_side(entries, sittings=1).values()
    return [f"{np.median(large.over(small)):.1f}×", f"{large.megabytes:.0f}"]


def main() -> None:
    print_table(
        ["Workload", "Time at 10 n", "Peak at 10 n, MB"],
        [[work.title, *growth(work)] for work in WORKLOADS],
    )
    run = partial(measure, "benchmarks.scaling:study", cap_seconds=600)
    print_table(
        ["Study", "Runs", "Seconds", "Peak, MB"],
        [
            [work.title, f"{work.rows:,}", f"{found.cold:.3g}", f"{found.megabytes:.0f}"]
            for work in LARGE
            for found in [run(work)]
        ],
    )


if __name__ == "__main__":
    main()
