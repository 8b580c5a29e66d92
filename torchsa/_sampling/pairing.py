"""Which Sobol' dimensions serve the same factor in different matrices.

Digit r of a point is the parity of its index under row r of the dimension's generator matrix.
Where rows of two dimensions agree on their first m bits, the two columns share a digit over the
first 2^m points. Scrambling only adds earlier rows to later ones, so it does not mend that.
A change here changes what every seed gives: tests pin the outcome.
"""

import numpy as np

WINDOW = 16
DIGITS = 4

# Scrambling turns digit r into one of the 2^r sums of rows that end with row r, and a linear
# term has a 4^-r share of its variance in that digit. Whole numbers keep ties exact.
_LAST_ROW = np.array([row_sum.bit_length() - 1 for row_sum in range(1, 2**DIGITS)])
_WEIGHT = 8 ** (DIGITS - 1 - _LAST_ROW)
_PAIR_WEIGHT = np.outer(_WEIGHT, _WEIGHT).ravel()


def paired_dimensions(directions: np.ndarray, k: int, matrices: int) -> np.ndarray:
    """Dimensions `[matrices, k]`, from unscrambled direction numbers `[dimensions, bits]`.

    Factor by factor, the first matrix takes the lowest free dimension. Each other matrix takes,
    of the next `WINDOW` free ones, the one that soonest stops sharing digits with those taken.
    """
    row_sums = _sums_of_leading_rows(directions)
    chosen = np.empty((matrices, k), dtype=np.int64)
    free = list(range(WINDOW))
    for taken in range(matrices * k):
        column, matrix = divmod(taken, matrices)
        best = 0
        if matrix:
            earlier = row_sums[chosen[:matrix, column]]
            difference = row_sums[free][:, None, :, None] ^ earlier[:, None, :]
            # The lowest set bit is the number of points over which the two digits coincide.
            lifetime = (difference & -difference).reshape(WINDOW, matrix, -1)
            best = int((lifetime @ _PAIR_WEIGHT).sum(1).argmin())
        chosen[matrix, column] = free.pop(best)
        free.append(WINDOW + taken)
    return chosen


def _sums_of_leading_rows(directions: np.ndarray) -> np.ndarray:
    """Every non-zero XOR of each dimension's leading rows, as bit masks over the index."""
    bits = directions.shape[1]
    sums = np.zeros((len(directions), 1), dtype=np.int64)
    for digit in range(DIGITS):
        row = ((directions >> (bits - 1 - digit)) & 1) @ (1 << np.arange(bits))
        sums = np.concatenate([sums, sums ^ row[:, None]], axis=1)
    return sums[:, 1:]
