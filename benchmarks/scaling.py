"""Time and memory as a study grows: `python -m benchmarks.scaling`."""

import warnings
from functools import partial
from typing import Any

from benchmarks.contenders import Job
from benchmarks.harness import measure, seconds
from benchmarks.peers import TARGETS
from benchmarks.report import print_table
from benchmarks.workloads import Workload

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


def growth(spec: list[Any]) -> Job:
    """The time at 10 n over that at n, from runs taken in turn in one process."""
    work = Workload(*spec)
    small, large = study(list(work)), study(list(work._replace(n=10 * work.n)))
    times: list[tuple[float, float]] = []

    def job() -> float:
        times.append((seconds(large), seconds(small)))
        return min(pair[0] for pair in times) / min(pair[1] for pair in times)

    return job


def main() -> None:
    grown = {work: measure("benchmarks.scaling:growth", work) for work in TARGETS}
    print_table(
        ["Workload", "Time at 10 n", "Peak at 10 n, MB"],
        [[work.title, f"{one.answer:.1f}×", f"{one.megabytes:.0f}"] for work, one in grown.items()],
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
