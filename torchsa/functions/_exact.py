"""Exact indices for the shapes of function that allow them."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import torch

from torchsa._api.problem import Problem, factors_of
from torchsa.functions._function import Exact


def of_terms(mean: float, mains: np.ndarray, pairs: dict[tuple[int, int], float]) -> Exact:
    """From the variances of the main effects and of pairs i < j, with no higher terms."""
    variance, totals = mains.sum() + sum(pairs.values()), mains.copy()
    for pair, part in pairs.items():
        totals[list(pair)] += part

    def matrix() -> np.ndarray:
        indices = np.zeros((len(mains), len(mains)))
        for pair, part in pairs.items():
            indices[pair] = part / variance
        return indices

    return Exact(mean, variance, mains / variance, totals / variance, matrix)


def of_product(means: np.ndarray, variances: np.ndarray, group_of: Sequence[int]) -> Exact:
    """For a product of independent terms, from their moments.

    It works with each group's squared mean as a share of its mean square, in logarithms, so
    that neither thousands of terms nor tiny variances lose the indices.
    """
    with np.errstate(divide="ignore", over="ignore"):
        log_shares = np.bincount(group_of, -np.log1p(variances / means**2))
        mean, mean_square = np.prod(means), np.prod(means**2 + variances)
    varying, whole = -np.expm1(log_shares), -np.expm1(log_shares.sum())
    centred = np.isinf(log_shares).astype(int)  # a zero mean erases every term without it
    logs = np.where(centred, 0, log_shares)
    rest, missing = logs.sum() - logs, centred.sum() - centred

    def pairs() -> np.ndarray:
        others = np.exp(np.minimum(rest[:, None] - logs, 0)) * (missing[:, None] == centred)
        return np.outer(varying, varying) * others / whole

    first = varying * np.exp(rest) * (missing == 0) / whole
    return Exact(mean, mean_square * whole, first, varying / whole, pairs)


def of_alternating_products(k: int) -> Exact:
    """For K = R_0 - 1, where R_i = 1 - x_(i+1) R_(i+1) and R_k = 1.

    K is linear in x_i with slope ±x_1···x_(i-1) R_i, so the moments of R_i give everything.
    """
    means, squares = np.ones(k + 1), np.ones(k + 1)
    for i in reversed(range(k)):
        means[i], squares[i] = 1 - means[i + 1] / 2, 1 - means[i + 1] + squares[i + 1] / 3
    variance, before = squares[0] - means[0] ** 2, np.arange(k)
    first = 0.25**before * means[1:] ** 2 / 12 / variance
    total = (1 / 3) ** before * squares[1:] / 12 / variance
    return Exact(means[0] - 1, variance, first, total, lambda: np.tile(first / 3, (k, 1)))


def by_quadrature(
    formula: Callable[[torch.Tensor], torch.Tensor], problem: Problem, orders: Sequence[int]
) -> Exact:
    """For a smooth function of a few uniform factors, on a Gauss-Legendre grid."""
    rules = [np.polynomial.legendre.leggauss(order) for order in orders]
    marginals = factors_of(problem).marginals
    axes = [each.quantile((t + 1) / 2) for each, (t, _) in zip(marginals, rules, strict=True)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1)
    y, factors = formula(torch.from_numpy(grid)).numpy(), range(len(orders))

    def average(values: np.ndarray, over: Sequence[int] = factors) -> np.ndarray:
        for axis in over:
            if values.shape[axis] > 1:
                values = np.average(values, axis, rules[axis][1], keepdims=True)
        return values

    def explained(*kept: int) -> float:
        return average((average(y, [i for i in factors if i not in kept]) - mean) ** 2).item()

    mean = average(y).item()
    variance = explained(*factors)
    first = np.array([explained(i) for i in factors]) / variance
    total = np.array([average((y - average(y, [i])) ** 2).item() for i in factors]) / variance
    pairs = np.zeros((len(orders), len(orders)))
    for i, j in combinations(factors, 2):
        pairs[i, j] = explained(i, j) / variance - first[i] - first[j]
    return Exact(mean, variance, first, total, pairs.copy)
