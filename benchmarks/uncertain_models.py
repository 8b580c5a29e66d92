"""Coverage for noisy models and ensembles: `python -m benchmarks.uncertain_models [STUDIES]`."""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

import torchsa as sa
from benchmarks.report import print_table

STUDIES, FIRST_SEED = 150, 10_000
NAMES = "first_order", "total_order"
# A random function is a sum of so many waves, which is close to a Gaussian process.
WAVES, FACTORS = 256, 3

Model = Callable[[Tensor], Tensor]


def holds(result: sa.Result, exact: list[Tensor]) -> list[float]:
    intervals = map(result.interval, NAMES)
    pairs = zip(intervals, exact, strict=True)
    return [float(((low <= x) & (x <= high)).double().mean()) for (low, high), x in pairs]


def noisy_models() -> Iterator[tuple[str, Model, sa.functions.Function]]:
    ishigami, g = sa.functions.ishigami(), sa.functions.g()
    yield "Ishigami + normal", lambda x: ishigami(x) + 2 * torch.randn(len(x)), ishigami
    yield "g × lognormal", lambda x: g(x) * (0.5 * torch.randn(len(x)) - 0.125).exp(), g
    yield "Poisson counts of g", lambda x: torch.poisson(2 * g(x)), g


def noisy_rows(seeds: range) -> Iterator[list[str]]:
    for title, model, mean in noisy_models():
        for tol in 0.1, 0.03:
            found = []
            for seed in seeds:
                torch.manual_seed(seed)
                result = sa.indices(model, mean.problem, noisy=True, tol=tol, seed=seed)
                exact = [mean.first_order, mean.total_order]
                found.append([*holds(result, exact), result.evaluations])
            first, total, runs = np.mean(found, 0)
            yield [title, f"{tol}", f"{first:.1%}", f"{total:.1%}", f"{runs:,.0f}"]


def posterior_draws(points: int, count: int) -> Model:
    """A random function, and then draws from the posterior given its values at some points."""
    frequencies, phases = 2 * torch.randn(FACTORS, WAVES), 2 * torch.pi * torch.rand(WAVES)

    def waves(x: Tensor) -> Tensor:
        return (x @ frequencies + phases).cos()

    seen, weights = waves(torch.rand(points, FACTORS)).double(), torch.randn(WAVES, 1 + count)
    weights += (seen.pinverse() @ seen @ (weights[:, :1] - weights).double()).float()
    return lambda x: waves(x) @ weights


def ensemble_rows(seeds: range) -> Iterator[list[str]]:
    for points, count in (15, 5), (15, 32), (40, 32):
        found = []
        for seed in seeds:
            torch.manual_seed(seed)
            found.append(ensemble_study(posterior_draws(points, count), seed))
        yield [f"{points}", f"{count}", *(f"{share:.1%}" for share in np.mean(found, 0))]


def ensemble_study(draws: Model, seed: int) -> list[float]:
    problem = sa.Problem.uniform(FACTORS)
    truth = sa.sobol(lambda x: draws(x)[:, 0], problem, 4096, seed=seed + 1)
    exact, options = [truth.first_order, truth.total_order], {"replicates": 8, "seed": seed}
    of_all = sa.sobol(sa.ensemble(lambda x: draws(x)[:, 1:], axis=1), problem, 1024, **options)
    of_mean = sa.sobol(lambda x: draws(x)[:, 1:].mean(1), problem, 1024, **options)
    return holds(of_all, exact) + holds(of_mean, exact)[1:]


def main(studies: int = STUDIES, first_seed: int = FIRST_SEED) -> None:
    warnings.simplefilter("ignore")
    seeds = range(first_seed, first_seed + studies)
    print_table(["noisy=True", "tol", "First order", "Total", "Runs"], noisy_rows(seeds))
    header = ["Points seen", "Members", "First order", "Total", "Total, of their mean alone"]
    print_table(header, ensemble_rows(seeds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
