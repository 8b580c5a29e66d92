"""`chaos` against OpenTURNS, the runs that a surrogate spares, and how often the intervals hold:
`python -m benchmarks.chaos`.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from itertools import product
from math import pi
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchsa as sa
from benchmarks.harness import Entry, Measurement, seconds, side_by_side
from benchmarks.report import print_table
from benchmarks.sharp.held_out import HARD, ROUGH, SMOOTH
from benchmarks.sharp.studies import INDICES, PROCESSES, new_pool

USUAL = {"Ishigami": sa.functions.ishigami(), "Borehole": sa.functions.borehole()}
USUAL["G"] = sa.functions.g()
# The search for terms was tuned on the usual three, and on none of these.
OTHERS = SMOOTH | {name: ROUGH[name] for name in ("Steps", "Cusp", "Cut-off growth")}
FUNCTIONS = USUAL | OTHERS | HARD
ENGINEERING = "Borehole", "Wing weight", "Piston"
# OpenTURNS' hyperbolic bases. The last are left out once its time is up.
PEER_SIZES, PEER_NORMS = (200, 800, 400, 100), (0.5, 0.75, 1.0, 0.4)
PEER_SECONDS, PEER_CAP_SECONDS = 10, 90
CUBIC_TERMS = 1771  # in 20 columns
COVERED_TOL = 0.03
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENTURNS_NUM_THREADS": "1"}


def sobol_rows(f: Any, rows: int, seed: int) -> tuple[Tensor, Tensor]:
    """The first row of each block of a design is a plain Sobol' sample."""
    design = sa.SobolDesign(f.problem, rows, seed=seed, pairing=False)
    x = design.samples(dtype=torch.float64)[:: len(f.problem) + 2]
    return x, f(x)


def exact(f: Any) -> np.ndarray:
    return np.stack([getattr(f, name).numpy() for name in INDICES])


def ours(x: Tensor, y: Tensor, problem: sa.Problem) -> np.ndarray:
    return exact(sa.chaos(x, y, problem, seed=0))


def theirs(x: Tensor, y: Tensor, problem: sa.Problem, norm: float, size: int, sparse: bool) -> Any:
    """OpenTURNS' indices. A `sparse` fit takes least-angle regression."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    k, marginals = len(problem), []
    for each in problem.distributions:
        is_uniform = isinstance(each, sa.Uniform)
        marginals.append(ot.Uniform(each.low, each.high) if is_uniform else ot.Normal(0, 1))
        assert is_uniform or each == sa.Normal(0, 1)
    order = ot.LinearEnumerateFunction(k)
    if norm < 1:
        order = ot.HyperbolicAnisotropicEnumerateFunction(k, norm)
    families = [ot.StandardDistributionPolynomialFactory(each) for each in marginals]
    basis = ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(families, order), size)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    solver = ot.LeastSquaresStrategy(selection) if sparse else ot.LeastSquaresStrategy()
    law = ot.JointDistribution(marginals)
    algorithm = ot.FunctionalChaosAlgorithm(x.numpy(), y.numpy()[:, None], law, basis, solver)
    algorithm.run()
    found = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    indices = found.getSobolIndex, found.getSobolTotalIndex
    return np.array([[index(i) for i in range(k)] for index in indices])


def peer_errors(name: str, rows: int, seed: int) -> Callable[[], tuple[float, int]]:
    """A job that gives the error of the basis which is best with hindsight, and of how many."""
    f = FUNCTIONS[name]
    x, y = sobol_rows(f, rows, seed)

    def job() -> tuple[float, int]:
        errors, due = [], time.process_time() + PEER_SECONDS
        for size, norm in product(PEER_SIZES, PEER_NORMS):
            if time.process_time() < due:
                errors.append(np.abs(theirs(x, y, f.problem, norm, size, True) - exact(f)).max())
        return float(np.nanmin(errors)), len(errors)

    return job


def _peer(name: str, rows: int, seed: int) -> Measurement:
    job = "benchmarks.chaos:peer_errors"
    entry = Entry(job, (name, rows, seed), cap_seconds=PEER_CAP_SECONDS, environment=ONE_THREAD)
    return side_by_side({name: entry}, 1, 0)[name]


def _our_error(name: str, rows: int, seed: int) -> float:
    f = FUNCTIONS[name]
    with warnings.catch_warnings(action="ignore"):
        return float(np.abs(ours(*sobol_rows(f, rows, seed), f.problem) - exact(f)).max())


def show_accuracy(names: Sequence[str], rows: int, seeds: range, has_peer: bool) -> None:
    """The peer gets the rows of the first seed."""
    with new_pool() as pool:
        errors = np.reshape(
            pool.starmap(_our_error, product(names, [rows], seeds), 1), (len(names), -1)
        )
    header = [
        f"Largest error from {rows} runs",
        f"chaos: median of {len(seeds)} seeds",
        "Worst",
        "First seed",
    ]
    table = [
        [name, *(f"{each:.1e}" for each in (np.median(own), own.max(), own[0]))]
        for name, own in zip(names, errors, strict=True)
    ]
    if not has_peer:
        return print_table(header, table)
    with ThreadPoolExecutor(PROCESSES) as threads:  # each job has a process, and is not timed
        peers = list(threads.map(partial(_peer, rows=rows, seed=seeds[0]), names))
    ahead = []
    for row, own, peer in zip(table, errors, peers, strict=True):
        row += [peer.cap, ""] if peer.cap else [f"{peer.answer[0]:.1e}", peer.answer[1]]
        if row[0] in OTHERS and not peer.cap:
            ahead.append(own[0] < peer.answer[0])
    print_table([*header, "OpenTURNS, best basis", "Bases tried"], table)
    print(f"On the same rows, chaos is ahead on {sum(ahead)} of {len(ahead)} other functions.\n")


def _screened(x: Tensor, y: Tensor, problem: sa.Problem) -> np.ndarray:
    """OpenTURNS as an expert would use it: a first fit finds the columns that act."""
    found = np.zeros((len(INDICES), len(problem)))
    (acting,) = np.nonzero(theirs(x, y, problem, 0.4, 800, False)[1] > 0.05)
    kept = sa.Problem({problem.names[i]: problem.distributions[i] for i in acting})
    found[:, acting] = theirs(x[:, acting], y, kept, 0.5, 200, False)
    return found


IDLE_FITS = {
    "chaos": ours,
    "OpenTURNS, cubic": partial(theirs, norm=1, size=CUBIC_TERMS, sparse=False),
    "OpenTURNS, screened and fitted again": _screened,
}


def idle_columns(library: str, rows: int, seed: int) -> Callable[[], float]:
    """A job that gives its largest error on Ishigami's function among 20 columns."""
    f, problem = USUAL["Ishigami"], sa.Problem.uniform(20, -pi, pi)
    x = torch.from_numpy(np.random.default_rng(seed).uniform(-pi, pi, (rows, 20)))
    y, truth = f(x[:, :3]), np.pad(exact(f), ((0, 0), (0, 17)))
    return lambda: float(np.abs(IDLE_FITS[library](x, y, problem) - truth).max())


def show_idle(rows: int, seed: int, has_peer: bool) -> None:
    libraries = IDLE_FITS if has_peer else ["chaos"]
    job = "benchmarks.chaos:idle_columns"
    entries = {
        name: Entry(job, (name, rows, seed), cap_seconds=PEER_CAP_SECONDS) for name in libraries
    }
    found = side_by_side(entries, 1, 0)
    table = [
        [name, each.cap, "", ""]
        if each.cap
        else [
            name,
            f"{each.cold:.1f}",
            f"{each.cold / found['chaos'].cold:.1f}×",
            f"{each.answer:.1e}",
        ]
        for name, each in found.items()
    ]
    print_table([f"17 idle columns, {rows:,} rows", "Seconds", "Ratio", "Largest error"], table)


def counted(method: Callable[..., sa.Result], f: Any, **options: Any) -> tuple[sa.Result, int]:
    """With every row that the model was called on, also those that only try it."""
    calls = []

    def model(x: Tensor) -> Tensor:
        calls.append(len(x))
        return f(x)

    return method(model, f.problem, **options), sum(calls)


def _certified(name: str, tol: float, seed: int) -> list[str]:
    f = FUNCTIONS[name]
    run = partial(counted, f=f, tol=tol, seed=seed)
    (result, runs), (usual, usual_runs) = run(sa.indices, surrogate="chaos"), run(sa.sobol, n=256)
    assert result.converged
    assert usual.converged
    alone, useless = run(sa.indices)[1], run(sa.indices, surrogate=_useless)[1]
    low, high = _intervals(result)
    return [
        name,
        *(f"{count:,}" for count in (usual_runs, alone, runs)),
        f"{usual_runs / runs:.0f}×",
        f"{(high - low).max() / 2:.1e}",
        f"{np.abs(exact(result) - exact(f)).max():.1e}",
        f"{useless / alone:.2f}×",
    ]


def show_certified(tol: float, seeds: range) -> None:
    with new_pool() as pool:
        table = pool.starmap(_certified, product(ENGINEERING, [tol], seeds), 1)
    header = ["sobol", "indices", 'surrogate="chaos"', "Fewer than sobol", "Half-width", "Error"]
    print_table(
        [f"Runs for ±{tol:g}, by seed", *header, "A useless surrogate, over indices"], table
    )


def _useless(x: Tensor) -> Tensor:
    return x[:, -1].square()


def _skewed(f: Any, share: float, x: Tensor) -> Tensor:
    """A surrogate that misses about this share of the variance."""
    return f(x) + (2 * share * float(f.variance)) ** 0.5 * (3 * x[:, 0] + 2 * x[:, 1]).sin()


def _from_random_rows(f: Any, seed: int) -> sa.Result:
    design = sa.SobolDesign(f.problem, 256, seed=seed, sampler="monte_carlo")
    x = design.samples(dtype=torch.float64)[:: len(f.problem) + 2]
    return sa.chaos(x, f(x), seed=seed)


def _helped(f: Any, seed: int, surrogate: Any) -> sa.Result:
    return sa.indices(f, f.problem, tol=COVERED_TOL, seed=seed, surrogate=surrogate)


# With the studies for each of --seeds: those that fit nothing are quick, and so get more.
STUDIES = {
    "chaos": (1, lambda f, seed: sa.chaos(*sobol_rows(f, 256, seed), f.problem, seed=seed)),
    "chaos, random rows, no problem": (1, _from_random_rows),
    'surrogate="chaos"': (1, partial(_helped, surrogate="chaos")),
    "Good surrogate": (3, lambda f, seed: _helped(f, seed, partial(_skewed, f, 0.001))),
    "Poor surrogate": (3, lambda f, seed: _helped(f, seed, partial(_skewed, f, 0.1))),
    "Useless surrogate": (3, partial(_helped, surrogate=_useless)),
}


def _coverage(name: str, seeds: range) -> list[float]:
    """Of each kind of study, and then the most that a useless surrogate multiplied the runs by."""
    f, shares = FUNCTIONS[name], []
    with warnings.catch_warnings(action="ignore"):
        for times, study in STUDIES.values():
            results = [study(f, seeds[0] + i) for i in range(times * len(seeds))]
            shares.append(np.mean([_holds(result, f) for result in results]))
        cost = max(each.evaluations / _helped(f, each.seed, None).evaluations for each in results)
    return [*shares, cost]


def show_coverage(names: Sequence[str], seeds: range) -> None:
    with new_pool() as pool:
        found = np.array(pool.starmap(_coverage, product(names, [seeds]), 1))
    overall = [*found[:, :-1].mean(0), found[:, -1].max()]
    table = [
        [name, *(f"{share:.1%}" for share in shares), f"{cost:.2f}×"]
        for name, (*shares, cost) in zip([*names, "All"], [*found, overall], strict=True)
    ]
    print_table(["Coverage of 95% intervals", *STUDIES, "Its runs over none, at most"], table)


def _intervals(result: sa.Result) -> np.ndarray:
    return np.stack([torch.stack(result.interval(name)) for name in INDICES], 1)


def _holds(result: sa.Result, f: Any) -> np.ndarray:
    """Whether each index of a factor that acts is in its interval."""
    low, high = _intervals(result)
    return ((low <= exact(f)) & (exact(f) <= high))[:, exact(f)[1] > 1e-12]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, every = parser.add_argument, ("accuracy", "idle", "certified", "coverage")
    add("--parts", nargs="+", choices=every, default=every)
    add("--functions", nargs="+", choices=FUNCTIONS, metavar="NAME", help="in place of all")
    add("--seed", type=int, default=1000, help="the methods are tuned on seeds below 1000")
    add("--seeds", type=int, default=3, help="how many, from that one on")
    add("--runs", type=int, default=256, help="for accuracy")
    add("--rows", type=int, default=10_000, help="for idle")
    add("--tol", type=float, default=0.001, help="for certified")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    has_peer, seed, names = find_spec("openturns") is not None, given.seed, given.functions
    seeds = range(seed, seed + given.seeds)
    parts = {
        "accuracy": lambda: show_accuracy(names or [*USUAL, *OTHERS], given.runs, seeds, has_peer),
        "idle": lambda: show_idle(given.rows, seed, has_peer),
        "certified": lambda: show_certified(given.tol, seeds),
        "coverage": lambda: show_coverage(names or [*OTHERS, *HARD], seeds),
    }
    for name in given.parts:
        print(f"{name} took {seconds(parts[name]):.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
