"""Which terms are worth trying: products of the functions that have mattered so far."""

import numpy as np

from torchsa._methods.chaos.basis import Basis

# What a term's share of the variance is expected to fall by, before anything is known.
FOR_A_COLUMN, FOR_A_DEGREE = 0.03, 0.2
# After a fit: for a function that it has not used, and for each two degrees above one that it has.
UNUSED, FOR_TWO_DEGREES = 3e-4, 0.03
MOST_ODDS = 0.5  # so that a term never comes before those that it extends


def first_odds(basis: Basis) -> np.ndarray:
    """For each function, the factor that it is expected to put on a term's share."""
    column = basis.column_of[1:]
    above_first = np.arange(1, len(basis.column_of)) - basis.starts[column]
    odds = np.where(basis.is_category[column], 1 / basis.sizes[column], FOR_A_DEGREE**above_first)
    return np.append(1, FOR_A_COLUMN * odds)


def learnt_odds(basis: Basis, terms: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The same from a fit, in which these terms had these shares."""
    column = basis.column_of
    seen = np.bincount(terms.ravel(), shares.repeat(terms.shape[1]), len(column))
    odds = seen.copy()
    for step in 1, 2:
        is_above = column[step:] == column[:-step]
        odds[step:] += FOR_TWO_DEGREES * seen[:-step] * is_above
    of_column = np.bincount(column + 1, seen)[column + 1]
    return (odds + (UNUSED + of_column) * first_odds(basis)).clip(max=MOST_ODDS)


def likeliest(basis: Basis, odds: np.ndarray, count: int, order: int) -> np.ndarray:
    """The terms `[count or fewer, order]` with the best odds, from the constant on."""
    terms, chances = np.zeros((1, order), dtype=np.int64), np.ones(1)
    for start, size in zip(basis.starts, basis.sizes, strict=True):
        least = chances[-1] if len(chances) == count else 0
        extended = chances[:, None] * odds[start : start + size]
        parent, function = np.nonzero((extended > least) & (terms[:, -1:] == 0))
        chances = np.append(chances, extended[parent, function])
        best = (-chances).argsort(kind="stable")[:count]
        is_new = best >= len(terms)
        new = best[is_new] - len(terms)
        terms, chances = terms[np.append(np.arange(len(terms)), parent)[best]], chances[best]
        terms[is_new, (terms[is_new] > 0).sum(1)] = start + function[new]
    return terms
