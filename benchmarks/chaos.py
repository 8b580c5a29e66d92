"""`chaos` against OpenTURNS, and the runs that a surrogate spares: `python -m benchmarks.chaos`.

The part "coverage" is slow, and runs only when it is named.
"""

import argparse
import sys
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

USUAL = {"Ishigami": sa.functions.ishigami(), "Borehole": sa.functions.borehole()}
USUAL["G"] = sa.functions.g()
# The search for terms was tuned on the usual three, and on none of these.
OTHERS = SMOOTH | {name: ROUGH[name] for name in ("Steps", "Cusp", "Cut-off growth")}
FUNCTIONS = USUAL | OTHERS | HARD
ENGINEERING = "Borehole", "Wing weight", "Piston"
INDICES = "first_order", "total_order"
PEER_NORMS, PEER_SIZES = (0.5, 0.75, 1.0), (200, 800)  # of its hyperbolic bases
PEER_CAP_SECONDS = 20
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


def peer_errors(name: str, rows: int, seed: int) -> Callable[[], float]:
    """A job that gives the error of the basis which is best with hindsight."""
    f = FUNCTIONS[name]
    x, y = sobol_rows(f, rows, seed)

    def job() -> float:
        bases = product(PEER_NORMS, PEER_SIZES)
        found = np.stack([theirs(x, y, f.problem, norm, size, True) for norm, size in bases])
        return float(np.nanmin(np.abs(found - exact(f)).max((1, 2))))

    return job


def _peer(name: str, rows: int, seed: int) -> Measurement:
    job = "benchmarks.chaos:peer_errors"
    entry = Entry(job, (name, rows, seed), cap_seconds=PEER_CAP_SECONDS, environment=ONE_THREAD)
    return side_by_side({name: entry}, 1, 0)[name]


def show_accuracy(names: Sequence[str], rows: int, seed: int, has_peer: bool) -> None:
    with ThreadPoolExecutor(2) as pool:  # each job has a process, and no time is reported
        peers = list(pool.map(partial(_peer, rows=rows, seed=seed), names)) if has_peer else []
    table, ahead = [], []
    for number, name in enumerate(names):
        f = FUNCTIONS[name]
        result = sa.chaos(*sobol_rows(f, rows, seed), f.problem, seed=0)
        error = np.abs(exact(result) - exact(f)).max()
        table.append([name, f"{result.fit_error:.1e}", f"{error:.1e}"])
        if has_peer:
            table[-1].append(peers[number].cap or f"{peers[number].answer:.1e}")
            if name in OTHERS and not peers[number].cap:
                ahead.append(error < peers[number].answer)
    peer = ["OpenTURNS, best of six bases"] * has_peer
    print_table([f"Largest error from {rows} runs", "fit_error", "chaos", *peer], table)
    if ahead:
        print(f"chaos is ahead on {sum(ahead)} of the {len(ahead)} other functions.\n")


def idle_columns(library: str, rows: int, seed: int) -> Callable[[], float]:
    """A job that gives its largest error on Ishigami's function among 20 columns."""
    f, problem = USUAL["Ishigami"], sa.Problem.uniform(20, -pi, pi)
    x = torch.from_numpy(np.random.default_rng(seed).uniform(-pi, pi, (rows, 20)))
    y, truth = f(x[:, :3]), np.pad(exact(f), ((0, 0), (0, 17)))
    fit = {
        "chaos": ours,
        "OpenTURNS, cubic": partial(theirs, norm=1, size=1771, sparse=False),
        "OpenTURNS, hyperbolic": partial(theirs, norm=0.4, size=800, sparse=False),
    }[library]
    return lambda: float(np.abs(fit(x, y, problem) - truth).max())


def show_idle(rows: int, seed: int, has_peer: bool) -> None:
    libraries = ["chaos", *["OpenTURNS, cubic", "OpenTURNS, hyperbolic"] * has_peer]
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


def show_certified(tol: float, seed: int) -> None:
    table = []
    for name in ENGINEERING:
        f = FUNCTIONS[name]
        run = partial(counted, f=f, tol=tol, seed=seed)
        (result, runs), usual = run(sa.indices, surrogate="chaos"), run(sa.sobol, n=256)[1]
        error = np.abs(exact(result) - exact(f)).max()
        alone, useless = run(sa.indices)[1], run(sa.indices, surrogate=_useless)[1]
        counts = (f"{count:,}" for count in (usual, alone, runs))
        table.append(
            [name, *counts, f"{usual / runs:.0f}×", f"{error:.1e}", f"{useless / alone:.2f}×"]
        )
    header = ["sobol", "indices", 'surrogate="chaos"', "Fewer than sobol", "Largest error"]
    print_table([f"Runs for ±{tol:g}", *header, "A useless surrogate, over indices"], table)


def _useless(x: Tensor) -> Tensor:
    return (40 * x[:, -1] / x[:, 0].abs().clamp_min(1e-3)).sin()


def _skewed(f: Any, x: Tensor) -> Tensor:
    """A surrogate that is some percent off."""
    return f(x) * (1 + 0.03 * (3 * x[:, 0] + 2 * x[:, 1]).sin())


def show_coverage(names: Sequence[str], seeds: range) -> None:
    def given(f: Any, seed: int, has_problem: bool) -> sa.Result:
        if has_problem:
            return sa.chaos(*sobol_rows(f, 256, seed), f.problem, seed=seed)
        design = sa.SobolDesign(f.problem, 256, seed=seed, sampler="monte_carlo")
        x = design.samples(dtype=torch.float64)[:: len(f.problem) + 2]
        return sa.chaos(x, f(x), seed=seed)

    def helped(f: Any, seed: int, surrogate: Any) -> sa.Result:
        return sa.indices(f, f.problem, tol=0.02, seed=seed, surrogate=surrogate)

    studies = {
        "chaos": partial(given, has_problem=True),
        "chaos, random rows, no problem": partial(given, has_problem=False),
        'surrogate="chaos"': partial(helped, surrogate="chaos"),
        "3% off": lambda f, seed: helped(f, seed, partial(_skewed, f)),
        "useless": partial(helped, surrogate=_useless),
    }
    table = []
    for name in names:
        f, row = FUNCTIONS[name], [name]
        for study in studies.values():
            held = [_holds(study(f, seed), f) for seed in seeds]
            row.append(f"{np.mean(held):.1%}")
        table.append(row)
        print(f"{name} is done", file=sys.stderr)
    print_table(["Coverage of 95% intervals", *studies], table)


def _holds(result: sa.Result, f: Any) -> np.ndarray:
    """Whether each index of a factor that acts is in its interval."""
    low, high = np.stack([torch.stack(result.interval(name)) for name in INDICES], 1)
    return ((low <= exact(f)) & (exact(f) <= high))[:, exact(f)[1] > 1e-12]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, quick = parser.add_argument, ("accuracy", "idle", "certified")
    add("--parts", nargs="+", choices=(*quick, "coverage"), default=quick)
    add("--functions", nargs="+", choices=FUNCTIONS, metavar="NAME", help="in place of all")
    add("--seed", type=int, default=1000, help="the methods are tuned on seeds below 1000")
    add("--seeds", type=int, default=10, help="for coverage")
    add("--runs", type=int, default=256, help="for accuracy")
    add("--rows", type=int, default=10_000, help="for idle")
    add("--tol", type=float, default=0.001, help="for certified")
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    has_peer, seed, names = find_spec("openturns") is not None, given.seed, given.functions
    seeds = range(seed, seed + given.seeds)
    parts = {
        "accuracy": lambda: show_accuracy(names or [*USUAL, *OTHERS], given.runs, seed, has_peer),
        "idle": lambda: show_idle(given.rows, seed, has_peer),
        "certified": lambda: show_certified(given.tol, seed),
        "coverage": lambda: show_coverage(names or [*OTHERS, *HARD], seeds),
    }
    for name in given.parts:
        print(f"{name} took {seconds(parts[name]):.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
