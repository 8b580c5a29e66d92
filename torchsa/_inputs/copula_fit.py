"""The correlations of a Gaussian copula, estimated from the ranks of data."""

import math

import numpy as np
from scipy.special import ndtri

COARSE = 0.99  # the variance of a column's scores, below which its ties need the whole series
TERMS, HALVINGS = 48, 30
SAFE_EIGENVALUE = 1e-6
DECIMALS = 9  # so that every machine fits the same problem, and its checkpoints resume


def fitted_correlation(ranks: np.ndarray) -> np.ndarray:
    """From `[rows, k]` counts of the smaller values in each column. No column may be constant.

    A value's score is the mean of a standard normal over its share of the probability. Ties
    blur the scores, which would weaken their correlations unless that is undone.
    """
    scores, steps = np.empty(ranks.shape), []
    for column, own in enumerate(ranks.T):
        below, places = np.unique(own, return_inverse=True)
        ends = np.append(below, len(own)) / len(own)
        means = -np.diff(_density(ndtri(ends))) / np.diff(ends)
        scores[:, column] = means[places]
        steps.append((ends[1:-1], np.diff(means)) if scores[:, column].var() < COARSE else None)
    covariance = scores.T @ scores / len(scores)
    variances = covariance.diagonal()
    # A fine column's lost variance is in its few extremes, which say nothing of a correlation.
    kept = np.where(variances < COARSE, variances, np.sqrt(variances))
    correlation = covariance / np.outer(kept, kept)
    if coarse := [column for column, step in enumerate(steps) if step]:
        among = np.ix_(coarse, coarse)
        series = np.stack([_hermite_series(*step) for step in steps if step], 1)
        correlation[among] = _solved(series, covariance[among])
    np.fill_diagonal(correlation, 1)
    return _tidied(correlation.clip(-1, 1))


def repaired(correlation: np.ndarray) -> np.ndarray | None:
    """A positive definite matrix close to this one, or None if it is one already."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > SAFE_EIGENVALUE / 2:
        return None
    raised = (vectors * values.clip(SAFE_EIGENVALUE)) @ vectors.T
    deviations = np.sqrt(raised.diagonal())
    return _tidied(raised / np.outer(deviations, deviations))


def _tidied(correlation: np.ndarray) -> np.ndarray:
    return ((correlation + correlation.T) / 2).round(DECIMALS)


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _hermite_series(levels: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """A step function of a normal score, in orthonormal Hermite polynomials from degree 1 on."""
    z = ndtri(levels)
    before, present, series = np.zeros(len(z)), _density(z), []
    for degree in range(1, TERMS + 1):
        series.append(jumps @ present / math.sqrt(degree))
        before, present = present, (z * present - math.sqrt(degree - 1) * before) / degree**0.5
    return np.array(series)


def _solved(series: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """For each pair the r at which Σ aₙ bₙ rⁿ, the covariance of their steps, is the given one."""
    r = np.zeros_like(covariance)
    for halving in range(1, HALVINGS + 1):
        reached = np.zeros_like(r)
        for term in series[::-1]:
            reached = (reached + np.outer(term, term)) * r
        r += np.sign(covariance - reached) / 2**halving
    return r
