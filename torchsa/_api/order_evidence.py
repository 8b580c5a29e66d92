"""Statistics on whether outputs belong to the rows beside them. Each takes `[rows, outputs]`."""

from collections.abc import Iterator

import numpy as np

MOST_DEGREE, MOST_TERMS, POINTS_PER_TERM, POINTS_PER_BLOCK = 32, 512, 32, 3
SERIAL_LAGS = 16
FARTHEST_DISPLACEMENT = 128  # rows
CLEARLY = 4.0  # standard errors
LEAST_DISPLACED = 0.04  # as a correlation: Sobol' points give a model's own quirks a little


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Each column's mid-ranks, between -1 and 1. What is not finite gets 0."""
    ranks = np.zeros(values.shape)
    for column, out in zip(values.T, ranks.T, strict=True):
        finite = np.isfinite(column)
        _, level, counts = np.unique(column[finite], return_inverse=True, return_counts=True)
        out[finite] = ((2 * counts.cumsum() - counts) / max(finite.sum(), 1) - 1)[level]
    return ranks


def standardised(values: np.ndarray) -> np.ndarray:
    """Columns of mean 0 and variance 1, or of zeros."""
    centred = values - values.mean(0)
    return centred / centred.std(0).clip(1e-9)


class MainEffects:
    """Least-squares fits of standardised outputs, by a sum of one polynomial in each factor."""

    def __init__(self, x: np.ndarray, block_rows: int) -> None:
        self.rows, k = x.shape
        # A block's rows share their values, and tell little more than a few rows do.
        self.points = self.rows // block_rows * min(block_rows, POINTS_PER_BLOCK)
        degree = max(self.points // (POINTS_PER_TERM * max(k, 1)), 2 if self.rows >= 8 * k else 1)
        self.degree = degree = min(degree, MOST_DEGREE, MOST_TERMS // max(k, 1))
        terms = np.polynomial.legendre.legvander(ranks_of(x), degree)[..., 1:]
        terms = (terms - terms.mean(0)).reshape(self.rows, k * degree)
        # A factor of few values repeats its terms, so the basis is cut to their rank.
        sizes, directions = np.linalg.eigh(terms.T @ terms)
        kept = sizes > 1e-9 * self.rows
        self._basis = terms @ (directions[:, kept] / np.sqrt(sizes[kept]))
        self.terms = int(kept.sum())
        self.noise = np.sqrt(2 * self.terms) / self.rows  # of the share of a shuffled output

    @staticmethod
    def can_fit(rows: int, k: int) -> bool:
        return k <= min(MOST_TERMS, rows // 2)

    def fitted(self, z: np.ndarray) -> np.ndarray:
        return self._basis @ (self._basis.T @ z)

    def share(self, z: np.ndarray) -> np.ndarray:
        """The share of each output's variance that its fit holds."""
        return np.square(self._basis.T @ z).sum(0).clip(max=self.rows) / self.rows

    def chance(self, z: np.ndarray) -> np.ndarray:
        """How often a shuffle of each output would be fitted as well."""
        from scipy.special import betainc

        if not self.terms:
            return np.ones(z.shape[1])
        return betainc((self.rows - 1 - self.terms) / 2, self.terms / 2, 1 - self.share(z))


def serial_chance(z: np.ndarray) -> np.ndarray:
    """How often a shuffle of each output would have neighbours as much alike (Box–Pierce)."""
    from scipy.special import chdtrc

    sums = [(z[lag:] * z[:-lag]).sum(0) for lag in range(1, SERIAL_LAGS + 1)]
    terms = np.square(sums) / len(z)
    # The first lag alone is the sharper test where only a step separates two rows.
    return np.minimum(chdtrc(SERIAL_LAGS, terms.sum(0)), chdtrc(1, terms[0]))


def is_displaced(z: np.ndarray, fitted: np.ndarray, block_rows: int, span: int) -> np.ndarray:
    """Whether what the fit misses in each output is the fit of rows nearby.

    In the right order it is not: what a fit of main effects misses is uncorrelated with every sum
    of functions of single factors, and the fit of a nearby row is such a sum, or is independent.
    Rows are compared within stretches of `span` rows.
    """
    residual, found = z - fitted, np.zeros(z.shape[1], dtype=bool)
    blocks = np.arange(0, len(z), block_rows)
    for nearby in _sums_nearby(fitted, span):
        products = np.add.reduceat(residual * nearby, blocks)
        noise = np.sqrt(np.square(products).sum(0))
        least = LEAST_DISPLACED * len(z) * nearby.std(0) / fitted.std(0).clip(1e-9)
        found |= products.sum(0) > np.maximum(CLEARLY * noise, least)
    return found


def _sums_nearby(values: np.ndarray, span: int) -> Iterator[np.ndarray]:
    """For each row, the sums over the rows within 1, 2, 4... places: before, after and both."""
    totals = np.concatenate([np.zeros_like(values[:1]), values.cumsum(0)])
    rows = np.arange(len(values))
    start = rows - rows % span
    for reach in 2 ** np.arange(min(span, FARTHEST_DISPLACEMENT).bit_length()):
        before = totals[rows] - totals[(rows - reach).clip(start)]
        after = totals[(rows + 1 + reach).clip(max=start + span)] - totals[rows + 1]
        yield from (before, after, before + after)
