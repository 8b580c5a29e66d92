"""Dependent factors and Shapley effects: time to an accuracy, overhead, and coverage.

    python -m benchmarks.dependence [speed] [overhead] [coverage] [--jax-python PYTHON] [--toy]

Without a part it runs the first two. Factors are uniform on (0, 1), and the normal scores of the
i-th and the j-th of a cluster have the correlation 0.6^|i - j|.
"""

import argparse
import importlib.util
import itertools
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Entry, side_by_side
from benchmarks.report import print_table, typical
from benchmarks.workloads import Workload

TARGET, NEIGHBOURS, HIDDEN, BATCH = 0.01, 0.6, (128, 128, 1), 4096
SEARCH_SEEDS, SEARCH_SECONDS, REFERENCE_SEED = (1, 2, 3), 60, 99
MOST_BITS, MOST_FITTED_BITS = 18, 14  # of n; beyond the second a fit is slower than sampling
COVERAGE_SEEDS = range(1000, 1200)
INDICES = "first_order", "total_order", "independent_first_order", "full_total_order"
Estimate = Callable[[int, int], np.ndarray]  # from n and a seed


def correlation(k: int, cluster: int) -> np.ndarray:
    i = np.arange(k)
    return NEIGHBOURS ** abs(i - i[:, None]) * (i // cluster == i[:, None] // cluster)


def problem_of(matrix: np.ndarray, distribution: Any = (0, 1), groups: Any = None) -> Any:
    import torchsa as sa

    factors = {f"x{i + 1}": distribution for i in range(len(matrix))}
    return sa.Problem(factors, groups, dependence=sa.GaussianCopula(matrix))


def linear_gaussian(
    weights: np.ndarray, matrix: np.ndarray, groups: list[list[int]] | None = None
) -> dict[str, np.ndarray]:
    """The exact indices of a weighted sum of correlated standard normals, by regression.

    Shapley effects take every subset, so they are given for up to 8 groups.
    """
    groups = groups or [[i] for i in range(len(weights))]
    k, covariances = len(groups), matrix @ weights

    def explained(known: Any) -> float:
        v = [column for group in known for column in groups[group]]
        fit = np.linalg.solve(matrix[np.ix_(v, v)], covariances[v])
        return covariances[v] @ fit / (weights @ covariances)

    def effect(i: int) -> float:
        others = set(range(k)) - {i}
        return sum(
            (explained([*u, i]) - explained(u)) / (k * math.comb(k - 1, size))
            for size in range(k)
            for u in itertools.combinations(others, size)
        )

    full = np.array([explained([i]) for i in range(k)])
    own = np.array([1 - explained(set(range(k)) - {i}) for i in range(k)])
    exact = dict(zip(INDICES, (full, own, own, full), strict=True))
    return exact | ({"shapley": np.array([effect(i) for i in range(k)])} if k <= 8 else {})


def torchsa(what: str, k: int, cluster: int) -> Estimate:
    import torchsa as sa

    model, problem = Workload((k, *HIDDEN), 0).torch_model(), problem_of(correlation(k, cluster))

    def estimate(n: int, seed: int) -> np.ndarray:
        if what == "shapley":
            result, names = sa.shapley(model, problem, n, seed=seed), ["shapley"]
        else:
            budget, names = n * (2 * k + 2), INDICES[:2]
            result = sa.indices(model, problem, tol=None, max_evaluations=budget, seed=seed)
        for name in names:
            result.interval(name)
        return np.concatenate([getattr(result, name).numpy().ravel() for name in names])

    return estimate


def salib(what: str, k: int, cluster: int) -> Estimate:
    from SALib.analyze.shapley import analyze
    from SALib.sample.shapley import sample

    from benchmarks.contenders import numpy_form

    work = Workload((k, *HIDDEN), 0)
    model, problem = numpy_form(work, "cpu", BATCH), work.salib_problem()

    def estimate(n: int, seed: int) -> np.ndarray:
        x = sample(problem, n, seed=seed)
        return analyze(problem, x, model(x).ravel())["shapley_normalized"]

    return estimate


def _in_jax(k: int, cluster: int) -> tuple[Callable[[Any], Any], Any]:
    """The network and the problem."""
    import jax
    import jaxgsa

    layers = Workload((k, *HIDDEN), 0).layers()
    matrix = correlation(k, cluster) if cluster > 1 else None
    problem = jaxgsa.Problem.from_dict({f"x{i}": (0.0, 1.0) for i in range(k)}, correlation=matrix)

    @jax.jit
    def network(x: Any) -> Any:
        for weight, bias in layers[:-1]:
            x = jax.nn.relu(x @ weight.T + bias)
        return (x @ layers[-1][0].T + layers[-1][1])[:, 0]

    def model(x: Any) -> np.ndarray:
        return np.concatenate([network(x[i : i + BATCH]) for i in range(0, len(x), BATCH)])

    return model, problem


def jaxgsa(what: str, k: int, cluster: int) -> Estimate:
    """Its conditional design, which for Shapley effects takes every subset."""
    from jaxgsa import kucherenko

    model, problem = _in_jax(k, cluster)

    def estimate(n: int, seed: int) -> np.ndarray:
        subsets = "all" if what == "shapley" else "singletons"
        design = kucherenko.sample(problem, base_n=n, subsets=subsets, seed=seed, verbose=False)
        found = kucherenko.analyze(design, model(design.samples), verbose=False)
        return np.ravel(found.shapley().Sh if what == "shapley" else [found.S1, found.ST])

    return estimate


def jaxgsa_chaos(what: str, k: int, cluster: int, order: int) -> Estimate:
    from jaxgsa import shapley
    from scipy.stats import qmc

    model, problem = _in_jax(k, cluster)

    def estimate(n: int, seed: int) -> np.ndarray:
        x = qmc.Sobol(k, seed=seed).random(n)
        return np.ravel(shapley.analyze(problem, x, model(x), order=order, verbose=False).Sh)

    return estimate


def openturns_chaos(what: str, k: int, cluster: int, order: int) -> Estimate:
    """Shapley effects of independent factors, from a polynomial chaos and without intervals."""
    import openturns as ot

    from benchmarks.contenders import numpy_form

    model, marginals = numpy_form(Workload((k, *HIDDEN), 0), "cpu", BATCH), [ot.Uniform(0, 1)] * k
    law, basis = ot.JointDistribution(marginals), ot.OrthogonalProductPolynomialFactory(marginals)
    terms = basis.getEnumerateFunction()
    size = terms.getBasisSizeFromTotalDegree(order)
    has_factor = np.array([list(terms(term)) for term in range(1, size)]) > 0

    def estimate(n: int, seed: int) -> np.ndarray:
        if n <= size:
            return np.full(k, np.inf)
        ot.RandomGenerator.SetSeed(seed)
        experiment = ot.LowDiscrepancyExperiment(ot.SobolSequence(), law, n)
        experiment.setRandomize(True)
        x = experiment.generate()
        y = model(np.array(x)).astype(float)
        fit = ot.LeastSquaresExpansion(x, y, law, basis, size, "Cholesky")
        fit.run()
        shares = np.array(fit.getResult().getCoefficients())[1:, 0] ** 2
        return shares / has_factor.sum(1) @ has_factor / shares.sum()

    return estimate


def at_size(function: str, arguments: list[Any], n: int, seed: int = 0) -> Callable[[], Any]:
    warnings.simplefilter("ignore")
    estimate = globals()[function](*arguments)
    return lambda: estimate(n, seed).tolist()


def search(function: str, arguments: list[Any], exact: list[float], target: float) -> Any:
    """The job that finds the least n whose largest error is within the target, in most seeds."""
    warnings.simplefilter("ignore")
    estimate = globals()[function](*arguments)

    def is_enough(n: int) -> bool:
        hits = (abs(estimate(n, seed) - exact).max() <= target for seed in SEARCH_SEEDS)
        first, second = next(hits), next(hits)
        return first if first == second else next(hits)

    most = MOST_FITTED_BITS if function.endswith("chaos") else MOST_BITS
    return lambda: next(filter(is_enough, (2**bits for bits in range(7, most + 1))), None)


# For each case, the others' functions with their further arguments. A label starts with its module.
CONDITIONAL: dict[str, tuple[Any, ...]] = {"jaxgsa, no intervals": ("jaxgsa",)}
SPEED_CASES: dict[str, tuple[list[Any], dict[str, tuple[Any, ...]]]] = {
    "Dependent indices, k=20": (["indices", 20, 20], CONDITIONAL),
    "Shapley effects, independent, k=20": (
        ["shapley", 20, 1],
        {
            "SALib": ("salib",),
            "jaxgsa, chaos of order 2, no intervals": ("jaxgsa_chaos", 2),
            "openturns, chaos of order 2, no intervals": ("openturns_chaos", 2),
        },
    ),
    "Shapley effects, dependent, k=8": (["shapley", 8, 8], CONDITIONAL),
    "Shapley effects, dependent, k=20 (no peer can)": (["shapley", 20, 20], {}),
}


def speed(jax_python: str | None, is_toy: bool) -> None:
    target, rows = 0.2 if is_toy else TARGET, []
    for title, (case, others) in SPEED_CASES.items():
        exact = torchsa(*case)(2**9 if is_toy else 2**17, REFERENCE_SEED).tolist()
        entries, runs = {}, {}
        for label, (function, *more) in ({"torchsa": ("torchsa",)} | others).items():
            if not (python := python_with(label.partition(",")[0], jax_python)):
                continue
            arguments = [function, case + more]
            finder = Entry(f"{MODULE}:search", [*arguments, exact, target], python, SEARCH_SECONDS)
            found = side_by_side({label: finder}, 1, 0)[label]
            if found.answer is None:
                reason = f"the search took {found.cap}" if found.cap else "at any size"
                rows.append([title, label, "", f"not reached: {reason}", ""])
                continue
            runs[label] = found.answer * _runs_in_a_block(function, *case[:2])
            entries[label] = Entry(f"{MODULE}:at_size", [*arguments, found.answer], python)
        times = side_by_side(entries, 1, 1 if is_toy else 5)
        for label, time in times.items():
            ratio = typical(time.over(times["torchsa"])) if "torchsa" in times else ""
            rows.append([title, label, f"{runs[label]:,}", f"{time.warm:.3g} s", ratio])
    print_table(["Case", "Library", "Runs", f"To an error of {target}", "Over torchsa"], rows)


def python_with(module: str, jax_python: str | None) -> str | None:
    if module == "jaxgsa":
        return jax_python
    return sys.executable if importlib.util.find_spec(module) else None


def _runs_in_a_block(function: str, what: str, k: int) -> int:
    if function.endswith("chaos"):
        return 1
    if function == "jaxgsa":
        return 2**k if what == "shapley" else 2 * k + 1
    return k + 1 if what == "shapley" else 2 * k + 2


def model_alone(k: int, runs: int) -> Callable[[], None]:
    import torch

    model, x = Workload((k, *HIDDEN), 0).torch_model(), torch.rand(BATCH, k)

    def job() -> None:
        for start in range(0, runs, BATCH):
            model(x[: runs - start])

    return job


def overhead(is_toy: bool) -> None:
    cases = [(what, 100, 2**12, size) for what in ("indices", "shapley") for size in (5, 100)]
    cases += [("shapley", 100, 2**12, 1), ("shapley", 1000, 2**7, 1), ("shapley", 1000, 2**7, 5)]
    rows = []
    for what, k, n, cluster in cases[:: 3 if is_toy else 1]:
        n = 32 if is_toy else n
        runs = n * _runs_in_a_block("torchsa", what, k)
        entries = {
            "job": Entry(f"{MODULE}:at_size", ["torchsa", [what, k, cluster], n]),
            "model": Entry(f"{MODULE}:model_alone", [k, runs]),
        }
        job, model = side_by_side(entries, 1, 1 if is_toy else 3).values()
        ratio = typical(job.over(model))
        rows.append([what, k, cluster, f"{runs:,}", ratio, f"{job.megabytes:.0f}"])
    print_table(["Method", "k", "Cluster", "Runs", "Over the model alone", "MB"], rows)


def coverage(is_toy: bool) -> None:
    import torch

    import torchsa as sa

    normal, ishigami = sa.Normal(0, 1), sa.functions.ishigami()
    three, eight = np.array([[1, 0.5, 0.8], [0.5, 1, 0], [0.8, 0, 1]]), correlation(8, 4)
    weights = 1 / np.arange(1.0, 9)
    product = dict(zip(INDICES, (0.4, 0.6, 0, 1), strict=True)) | {"shapley": 0.5}
    cases = {
        "Sum of 3 normals": (lambda x: x.sum(1), three, linear_gaussian(np.ones(3), three)),
        "Sum of 8 normals": (
            lambda x: x @ torch.tensor(weights, dtype=x.dtype),
            eight,
            linear_gaussian(weights, eight),
        ),
        "Product of 2 normals": (lambda x: x.prod(1), three[:2, :2], product),
    }
    studies = {name: (f, problem_of(r, normal), exact) for name, (f, r, exact) in cases.items()}
    effects = ishigami.first_order.numpy() / 2 + ishigami.total_order.numpy() / 2  # pairs at most
    studies["Ishigami, independent"] = ishigami, ishigami.problem, {"shapley": effects}
    rows = []
    for title, (model, problem, exact) in studies.items():
        hits: dict[str, list[Any]] = {name: [] for name in exact}
        for seed in COVERAGE_SEEDS[: 3 if is_toy else None]:
            results = [sa.shapley(model, problem, seed=seed)]
            if "first_order" in exact:
                results.append(sa.indices(model, problem, seed=seed))
            for result in results:
                for name in exact.keys() & set(result.quantities):
                    low, high = (end.numpy() for end in result.interval(name))
                    hits[name].append((low <= exact[name]) & (exact[name] <= high))
        shares = {name: f"{np.mean(each):.1%}" for name, each in hits.items()}
        rows.append([title, *(shares.get(name, "") for name in (*INDICES, "shapley"))])
    print_table(["Model", *INDICES, "shapley"], rows)


MODULE = "benchmarks.dependence"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="speed, overhead or coverage")
    parser.add_argument("--jax-python", help="a Python that has jaxgsa and psutil installed")
    parser.add_argument("--toy", action="store_true", help="only see that it runs")
    args = parser.parse_args()
    parts = {
        "speed": lambda toy: speed(args.jax_python, toy),
        "overhead": overhead,
        "coverage": coverage,
    }
    for part in args.parts or ["speed", "overhead"]:
        parts[part](args.toy)
