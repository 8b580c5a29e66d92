"""Time and memory as a study grows: `python -m benchmarks.scaling`."""

import warnings
from functools import partial

from benchmarks.contenders import Job
from benchmarks.harness import measure, side_by_side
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


def study(spec: list[object]) -> Job:
    from benchmarks import contenders

    warnings.simplefilter("ignore")  # of n, and of the number of dimensions
    return contenders.torchsa(spec, "cpu")


def main() -> None:
    run, rows = partial(measure, "benchmarks.scaling:study", cap_seconds=600), []
    for work in TARGETS:
        sizes = {"n": work, "10n": work._replace(n=10 * work.n)}
        one, ten = side_by_side({name: partial(run, size) for name, size in sizes.items()}).values()
        rows.append(
            [
                work.title,
                f"{ten.warm / one.warm:.1f}×",
                f"{one.megabytes:.0f}",
                f"{ten.megabytes:.0f}",
            ]
        )
    print_table(["Workload", "Time at 10 n", "Peak at n, MB", "Peak at 10 n, MB"], rows)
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
