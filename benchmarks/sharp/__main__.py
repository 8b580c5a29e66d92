"""Error, cost and coverage of `indices` and the fitted estimator: `python -m benchmarks.sharp`."""

import argparse
import sys

from benchmarks.harness import seconds
from benchmarks.sharp import chart, large, small
from benchmarks.sharp.studies import new_pool

PARTS = ("fitted", "certified", "relative", "growth", "equal-runs", "chart", "coverage")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="chart redraws docs/images")
    add("--first-seed", type=int, default=1000, help="estimators are tuned on seeds below 1000")
    add("--seeds", type=int, default=200, help="for coverage; other parts take the first few")
    add("--k", type=int, default=1000, help="the large network's factors")
    add("--jax-python", help="a Python that has jaxgsa installed, to put it in the chart")
    arguments = parser.parse_args()
    if min(arguments.seeds, arguments.k) < 2 or arguments.first_seed < 1:
        parser.error("--seeds and --k must be at least 2, and --first-seed at least 1")
    seeds, k = range(arguments.first_seed, arguments.first_seed + arguments.seeds), arguments.k
    with new_pool() as pool:
        parts = {
            "fitted": lambda: large.show_fitted(pool, seeds, k),
            "certified": lambda: large.show_certified(seeds, k),
            "relative": lambda: large.show_relative(pool, seeds, k),
            "growth": lambda: large.show_growth(seeds, k),
            "equal-runs": lambda: small.show_equal_runs(pool, seeds),
            "chart": lambda: chart.show_chart(pool, seeds, arguments.jax_python),
            "coverage": lambda: small.show_coverage(pool, seeds),
        }
        for name in arguments.parts:
            print(f"{name} took {seconds(parts[name]):.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
