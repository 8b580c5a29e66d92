"""Dependent factors and Shapley effects: time to an accuracy, overhead, and coverage.

    python -m benchmarks.dependence [speed] [overhead] [coverage] [--jax PYTHON] [--toy]

Without a part it runs the first two. Factors are uniform on (0, 1), and the normal scores of the
i-th and the j-th of a cluster have the correlation 0.6^|i - j|.
"""

import argparse
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.harness import Entry, side_by_side
from benchmarks.report import print_table, typical
from benchmarks.workloads import Workload

TARGET, NEIGHBOURS, HIDDEN, BATCH = 0.01, 0.6, (128, 128, 1), 4096
SEARCH_SEEDS, SEARCH_SECONDS, REFERENCE_SEED, RESAMPLES = (1, 2, 3), 12, 99, 100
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


def jaxgsa(what: str, k: int, cluster: int, order: int = 0) -> Estimate:
    """Its conditional design, or with an `order` its polynomial chaos, which has no intervals."""
    import jax
    import jaxgsa
    from scipy.stats import qmc

    layers = Workload((k, *HIDDEN), 0).layers()
    matrix = correlation(k, cluster) if cluster > 1 else None
    problem = jaxgsa.Problem.from_dict({f"x{i}": (0.0, 1.0) for i in range(k)}, correlation=matrix)

    @jax.jit
    def network(x: Any) -> Any:
        for weight, bias in layers[:-1]:
            x = jax.nn.relu(x @ weight.T + bias)
        return (x @ layers[-1][0].T + layers[-1][1])[:, 0]

    def model(x: Any) -> Any:
        return jax.numpy.concatenate([network(x[i : i + BATCH]) for i in range(0, len(x), BATCH)])

    def estimate(n: int, seed: int) -> np.ndarray:
        if order:
            x = qmc.Sobol(k, seed=seed).random(n)
            found = jaxgsa.shapley.analyze(problem, x, model(x), order=order, verbose=False)
            return np.asarray(found.Sh).ravel()
        subsets = "all" if what == "shapley" else "singletons"
        design = jaxgsa.kucherenko.sample(
            problem, base_n=n, subsets=subsets, seed=seed, verbose=False
        )
        resamples = 0 if what == "shapley" else RESAMPLES
        found = jaxgsa.kucherenko.analyze(
            design, model(design.samples), n_bootstrap=resamples, key=seed, verbose=False
        )
        return np.ravel(found.shapley().Sh if what == "shapley" else [found.S1, found.ST])

    return estimate


def openturns(what: str, k: int, cluster: int, order: int) -> Estimate:
    """Shapley effects of independent factors, from a polynomial chaos and without intervals."""
    import openturns as ot

    from benchmarks.contenders import numpy_form

    model, marginals = numpy_form(Workload((k, *HIDDEN), 0), "cpu", BATCH), [ot.Uniform(0, 1)] * k
    law, basis = ot.JointDistribution(marginals), ot.OrthogonalProductPolynomialFactory(marginals)
    terms = basis.getEnumerateFunction()
    size = terms.getBasisSizeFromTotalDegree(order)
    has_factor = np.array([list(terms(term)) for term in range(1, size)]) > 0

    def estimate(n: int, seed: int) -> np.ndarray:
        if n < 2 * size:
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


def at_size(library: str, arguments: list[Any], n: int, seed: int = 0) -> Callable[[], Any]:
    estimate = globals()[library](*arguments)
    return lambda: estimate(n, seed).tolist()


def search(library: str, arguments: list[Any], exact: list[float], target: float) -> Any:
    """The job that finds the least n whose largest error is within the target, in most seeds."""
    estimate = globals()[library](*arguments)

    def is_enough(n: int) -> bool:
        hits = (abs(estimate(n, seed) - exact).max() <= target for seed in SEARCH_SEEDS)
        first, second = next(hits), next(hits)
        return first if first == second else next(hits)

    return lambda: next(filter(is_enough, (2**bits for bits in range(8, 20))), None)


def speed(jax: str | None, is_toy: bool) -> None:
    chaos = [("jaxgsa", 2), ("jaxgsa", 3), ("openturns", 2)]
    cases = {
        "Dependent indices, k=20": (["indices", 20, 20], [("jaxgsa",)]),
        "Shapley effects, independent, k=20": (["shapley", 20, 1], chaos),
        "Shapley effects, dependent, k=8": (["shapley", 8, 8], [("jaxgsa",)]),
        "Shapley effects, dependent, k=20 (no peer can)": (["shapley", 20, 20], []),
    }
    target, rows = 0.2 if is_toy else TARGET, []
    for title, (case, peers) in cases.items():
        exact = torchsa(*case)(2**9 if is_toy else 2**17, REFERENCE_SEED).tolist()
        entries, sizes = {}, {}
        for library, *order in [("torchsa",), *peers]:
            if library == "jaxgsa" and not jax:
                continue
            name = library + "".join(f", chaos of order {each}" for each in order)
            terms: Any = {"python": jax} if library == "jaxgsa" else {}
            terms["cap_seconds"] = 120 if is_toy else SEARCH_SECONDS
            finder = Entry(f"{MODULE}:search", [library, case + order, exact, target], **terms)
            found = side_by_side({name: finder}, 1, 0)[name]
            if found.answer is None:
                rows.append([title, name, "", f"not reached: {found.cap or 'at any n'}", ""])
                continue
            sizes[name] = found.answer * _runs_in_a_block(library, *case[:2], bool(order))
            entries[name] = Entry(
                f"{MODULE}:at_size", [library, case + order, found.answer], **terms
            )
        times = side_by_side(entries, 1, 1 if is_toy else 5)
        for name, time in times.items():
            ratio = typical(time.over(times["torchsa"])) if "torchsa" in times else ""
            rows.append([title, name, f"{sizes[name]:,}", f"{time.warm:.3g} s", ratio])
    print_table(["Case", "Library", "Runs", f"To an error of {target}", "Over torchsa"], rows)


def _runs_in_a_block(library: str, what: str, k: int, is_chaos: bool) -> int:
    if library == "torchsa":
        return k + 1 if what == "shapley" else 2 * k + 2
    return 1 if is_chaos else 2**k if what == "shapley" else 2 * k + 1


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
        runs = n * _runs_in_a_block("torchsa", what, k, False)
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
    parser.add_argument("--jax", metavar="PYTHON", help="an interpreter that has jaxgsa")
    parser.add_argument("--toy", action="store_true", help="only see that it runs")
    args = parser.parse_args()
    parts = {"speed": lambda toy: speed(args.jax, toy), "overhead": overhead, "coverage": coverage}
    for part in args.parts or ["speed", "overhead"]:
        parts[part](args.toy)
