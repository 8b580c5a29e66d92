"""delta, pawn, hsic and transport: `python -m benchmarks.measures [speed] [large] [coverage]`."""

import argparse
import importlib.util
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Entry, measure, side_by_side
from benchmarks.measure_cases import CASES, exact
from benchmarks.report import print_table, typical

Job = Callable[[], Any]
MEASURES = "delta", "pawn", "hsic", "transport"
K, RESAMPLES = 20, 100
PEERS = {  # by their module, with the measures that they have
    "SALib": ("delta", "pawn"),
    "jaxgsa": MEASURES,
    "openturns": ("hsic",),
}
DENSE_ROWS = 2000  # the peers' HSIC holds matrices of rows × rows, so it also runs on only these


def runs(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Ishigami's function, with 17 idle columns."""
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (rows, K))
    return x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def torchsa(name: str, rows: int) -> Job:
    import torchsa as sa

    x, y = runs(rows)
    return lambda: sum(getattr(sa, name)(x, y, seed=0).interval(name)).div(2).tolist()


def salib(name: str, rows: int) -> Job:
    """Its PAWN has no intervals, and its delta always comes in further variants."""
    analyze, (x, y) = importlib.import_module(f"SALib.analyze.{name}").analyze, runs(rows)
    problem = {"num_vars": K, "names": [f"x{i}" for i in range(K)]}
    warnings.simplefilter("ignore")
    if name == "pawn":
        return lambda: analyze(problem, x, y, seed=1)["median"].tolist()

    def job() -> Any:
        found = analyze(problem, x, y, num_resamples=RESAMPLES, seed=1, method="delta")
        return list(found["delta_raw"])

    return job


def jaxgsa(name: str, rows: int, resamples: int = RESAMPLES) -> Job:
    """Its HSIC has p-values from as many permutations, and no intervals."""
    import jax
    import jaxgsa

    module, quantity = {
        "delta": (jaxgsa.borgonovo, "delta"),
        "pawn": (jaxgsa.pawn, "pawn"),
        "hsic": (jaxgsa.hsic, "R2"),
        "transport": (jaxgsa.optimal_transport, "ot"),
    }[name]
    problem = jaxgsa.Problem.from_dict({f"x{i}": (-np.pi, np.pi) for i in range(K)})
    x, y = map(jax.numpy.asarray, runs(rows))
    options = {"n_perms" if name == "hsic" else "n_bootstrap": resamples}
    warnings.simplefilter("ignore")

    def job() -> Any:
        result = module.analyze(problem, x, y, key=0, verbose=False, **options)
        jax.block_until_ready(vars(result))
        return np.asarray(getattr(result, quantity)).tolist()

    return job


def openturns(name: str, rows: int) -> Job:
    """With asymptotic p-values, and no intervals."""
    import openturns as ot

    x, y = runs(rows)
    kernels = [ot.SquaredExponential([column.std()]) for column in (*x.T, y)]

    def job() -> Any:
        samples = ot.Sample(x), ot.Sample(y[:, None])
        estimator = ot.HSICEstimatorGlobalSensitivity(kernels, *samples, ot.HSICVStat())
        estimator.getPValuesAsymptotic()
        return list(estimator.getR2HSICIndices())

    return job


def speed(arguments: argparse.Namespace) -> None:
    pythons = {peer: sys.executable for peer in PEERS if importlib.util.find_spec(peer)}
    pythons |= {"jaxgsa": arguments.jax_python} if arguments.jax_python else {}
    table = []
    for name in MEASURES:
        jobs = {"torchsa": ("torchsa", arguments.rows)}
        rows, able = arguments.rows, [peer for peer in pythons if name in PEERS[peer]]
        jobs |= {peer: (peer, rows) for peer in able}
        if name == "hsic" and rows > DENSE_ROWS:
            jobs |= {f"{peer}, fewer rows": (peer, DENSE_ROWS) for peer in able}
        if "jaxgsa" in jobs and name in ("pawn", "transport"):
            jobs["jaxgsa, no intervals"] = "jaxgsa", rows, 0
        if "SALib" in jobs and name == "pawn":
            jobs["SALib, no intervals"] = jobs.pop("SALib")
        entries = {
            label: Entry(
                f"benchmarks.measures:{library.lower()}",
                [name, *sizes],
                pythons.get(library, sys.executable),
                arguments.cap_seconds,
            )
            for label, (library, *sizes) in jobs.items()
        }
        found = side_by_side(entries, sittings=1, rounds=1 if name in ("delta", "hsic") else 3)
        ours = found["torchsa"]
        for label, one in found.items():
            bound = f"over {arguments.cap_seconds / ours.warm:.0f}×"
            cells = [one.cap, bound if one.cap.endswith(" s") else "", ""]
            if not one.cap:
                values = " ".join(f"{value:.3f}" for value in one.answer[:4])
                cells = [f"{one.warm:.3g}", typical(one.over(ours)), values]
            table.append([name, label, f"{jobs[label][1]:,}", *cells])
    print_table(["Measure", "Library", "Rows", "Seconds", "Over torchsa", "x1 to x4"], table)


def large(arguments: argparse.Namespace) -> None:
    table = []
    for name in MEASURES:
        for rows in 25 * arguments.rows, 100 * arguments.rows:
            one = measure("benchmarks.measures:torchsa", name, rows)
            table.append([name, f"{rows:,}", one.cap or f"{one.cold:.3g}", f"{one.megabytes:.0f}"])
    print_table(["Measure", "Rows", "Seconds", "Peak above the data, MB"], table)


def coverage(arguments: argparse.Namespace) -> None:
    """Of the 95% intervals; and how often a factor without effect passes its noise floor."""
    import torchsa as sa

    table = []
    for name in MEASURES:
        for rows in 500, 2000:
            covered, alarms = np.zeros(len(CASES)), 0
            for i, case in enumerate(CASES.values()):
                for seed in range(arguments.repeats):
                    x, y = case.sample(rows, 10**6 * (i + 1) + seed)
                    labels = [0] if case.categories else None
                    result = getattr(sa, name)(x, y, categorical=labels, seed=seed)
                    low, high = result.interval(name)
                    covered[i] += bool(low <= exact(case)[name] <= high)
                    alarms += i == 0 and bool(getattr(result, name) > result.noise_floor)
            shares = np.array([*covered, covered.mean(), alarms]) / arguments.repeats
            table.append([name, f"{rows:,}", *(f"{share:.0%}" for share in shares)])
    print_table(["Measure", "Rows", *CASES, "All", "False alarms"], table)


def main() -> None:
    parts = {part.__name__: part for part in (speed, large, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default speed and large")
    parser.add_argument("--jax-python", help="a Python that has jaxgsa and psutil installed")
    parser.add_argument("--rows", type=int, default=10_000, help="large takes 100 times as many")
    parser.add_argument("--cap-seconds", type=float, default=20, help="for one run of a peer")
    parser.add_argument("--repeats", type=int, default=40, help="of each case, for coverage")
    arguments = parser.parse_args()
    for part in arguments.parts or ("speed", "large"):
        parts[part](arguments)


if __name__ == "__main__":
    main()
