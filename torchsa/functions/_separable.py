"""Exact indices for a sum of products of functions of one factor each."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from torchsa.functions._function import Exact


def of_sum_of_products(values: Sequence[np.ndarray], masses: Sequence[np.ndarray]) -> Exact:
    """For Σ_t Π_i g_ti(x_i), from one quadrature rule for each of a few factors.

    `values[i]` has g_ti at factor i's nodes, `[terms, nodes]`, and `masses[i]` their weights.
    """
    rules = list(zip(values, masses, strict=True))
    means = np.array([np.average(g, 1, mass) for g, mass in rules])
    # For each factor and two terms: the covariance, the product of means, and the mean product.
    varying = np.array([np.atleast_2d(np.cov(g, aweights=mass, ddof=0)) for g, mass in rules])
    steady = means[:, :, None] * means[:, None]
    whole, factors = varying + steady, range(len(rules))

    def part(others: np.ndarray, *chosen: int) -> float:
        return (varying[list(chosen)].prod(0) * np.delete(others, chosen, 0).prod(0)).sum()

    def pairs() -> np.ndarray:
        indices = np.zeros((len(rules), len(rules)))
        for pair in combinations(factors, 2):
            indices[pair] = part(steady, *pair) / variance
        return indices

    # Each factor adds its effects with the factors before it, so no large numbers cancel.
    variance = sum(part(np.concatenate([whole[:i], steady[i:]]), i) for i in factors)
    first, total = (np.array([part(each, i) for i in factors]) for each in (steady, whole))
    return Exact(means.prod(0).sum(), variance, first / variance, total / variance, pairs)
