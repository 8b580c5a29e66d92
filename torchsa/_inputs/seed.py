"""A stochastic model's random seed, as a factor."""

from collections.abc import Sequence

import numpy as np

from torchsa._inputs.discrete import Integer

SEEDS = 2**24  # float32 holds each of them exactly, and every generator takes them


class Seed(Integer):
    """A simulator's random seed: a whole number below 2²⁴.

    Runs that share it must draw the same random numbers, so give each row a generator of its own.
    Its total index is then the share of the variance that is noise.

    Examples:
        >>> import random
        >>> import torchsa as sa
        >>> def run(x, seed):
        ...     return x + random.Random(seed).gauss(0, 0.5)
        >>> problem = sa.Problem({"x": sa.Normal(0, 1), "seed": sa.Seed()})
        >>> sa.sobol(sa.simulator(run), problem, seed=0).total_order.numpy().round(1)
        array([0.8, 0.2])
    """

    def __init__(self) -> None:
        super().__init__(0, SEEDS - 1)

    def _fields(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return "Seed()"


def are_seeds(distributions: Sequence[object]) -> np.ndarray:
    return np.array([isinstance(each, Seed) for each in distributions])
