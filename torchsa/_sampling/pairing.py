"""Which Sobol' dimensions serve which columns of the sample matrices.

Digit r of a point is the parity of its index under row r of the dimension's generator matrix.
Where rows of several dimensions cancel on their first m bits, a product of those digits is
constant over the first 2^m points: an alias. Scrambling only adds earlier rows to later ones, so
it does not mend that. A change here changes what every seed gives: tests pin the outcome.
"""

import itertools
from collections.abc import Callable

import numpy as np

WINDOW = 16
DIGITS = 4
# For the first columns, factor by factor. docs/accuracy.md says how they were searched for.
FIRST_DIMENSIONS = 0, 2, 3, 4, 1, 5, 12, 11, 7, 9, 13, 6, 8, 10, 19, 14, 29, 16, 18, 15

# Scrambling turns digit r into one of the 2^r sums of rows that end with row r, and a linear
# term has a 4^-r share of its variance in that digit. Whole numbers keep ties exact.
_LAST_ROW = np.array([row_sum.bit_length() - 1 for row_sum in range(1, 2**DIGITS)])
_WEIGHT = 8 ** (DIGITS - 1 - _LAST_ROW)
_PAIR_WEIGHT = np.outer(_WEIGHT, _WEIGHT).ravel()


def paired_dimensions(
    directions_of: Callable[[int], np.ndarray], k: int, matrices: int
) -> np.ndarray:
    """Dimensions `[matrices, k]`, given the unscrambled direction numbers `[count, bits]`.

    Past the first columns there are too many aliases to avoid. A factor's first column then takes
    the lowest free dimension, and its others choose among the next `WINDOW`, to avoid aliases with
    that factor alone.
    """
    chosen = list(FIRST_DIMENSIONS[: min(k, len(FIRST_DIMENSIONS) // matrices) * matrices])
    unused = itertools.filterfalse(set(chosen).__contains__, itertools.count())
    free = list(itertools.islice(unused, WINDOW))
    row_sums = _sums_of_leading_rows(directions_of(matrices * k + WINDOW))
    for taken in range(len(chosen), matrices * k):
        best = 0
        if own := taken % matrices:
            difference = row_sums[free][:, None, :, None] ^ row_sums[chosen[-own:], None, :]
            # The lowest set bit is the number of points over which the two digits coincide.
            lifetime = (difference & -difference).reshape(WINDOW, own, -1)
            best = int((lifetime @ _PAIR_WEIGHT).sum(1).argmin())
        chosen.append(free.pop(best))
        free.append(next(unused))
    return np.reshape(chosen, (k, matrices)).T


def _sums_of_leading_rows(directions: np.ndarray) -> np.ndarray:
    """Every non-zero XOR of each dimension's leading rows, as bit masks over the index."""
    bits = directions.shape[1]
    sums = np.zeros((len(directions), 1), dtype=np.int64)
    for digit in range(DIGITS):
        row = ((directions >> (bits - 1 - digit)) & 1) @ (1 << np.arange(bits))
        sums = np.concatenate([sums, sums ^ row[:, None]], axis=1)
    return sums[:, 1:]
