"""Which Sobol' dimensions serve which columns of the sample matrices.

Digit r of a point is the parity of its index under row r of the dimension's generator matrix.
Where rows of several dimensions cancel on their first m bits, a product of those digits is
constant over the first 2^m points: an alias. Scrambling only adds earlier rows to later ones, so
it does not mend that. A change here changes what every seed gives: tests pin the outcome.
"""

import numpy as np

WINDOW = 16
DIGITS = 4
JOINT_COLUMNS, JOINT_BITS, JOINT_DIGITS = 32, range(7, 14), 6
# For an alias with one, two or three chosen columns, and on top with the same factor's.
JOINT_WEIGHTS, OWN_WEIGHT = np.array([1, 0.3, 0.1]), 4

# Scrambling turns digit r into one of the 2^r sums of rows that end with row r, and a linear
# term has a 4^-r share of its variance in that digit. Whole numbers keep ties exact.
_LAST_ROW = np.array([row_sum.bit_length() - 1 for row_sum in range(1, 2**DIGITS)])
_WEIGHT = 8 ** (DIGITS - 1 - _LAST_ROW)
_PAIR_WEIGHT = np.outer(_WEIGHT, _WEIGHT).ravel()


def paired_dimensions(directions: np.ndarray, k: int, matrices: int) -> np.ndarray:
    """Dimensions `[matrices, k]`, from unscrambled direction numbers `[dimensions, bits]`.

    Columns choose in turn, factor by factor, among the next `WINDOW` free dimensions. The first
    few avoid aliases with all earlier ones. Later, when there are too many to avoid, a factor's
    first column takes the lowest dimension, and its others avoid aliases with that factor alone.
    """
    free = list(range(WINDOW))
    chosen = _joint_choice(directions, min(k, JOINT_COLUMNS // matrices) * matrices, matrices, free)
    row_sums = _sums_of_leading_rows(directions)
    for taken in range(len(chosen), matrices * k):
        best = 0
        if own := taken % matrices:
            difference = row_sums[free][:, None, :, None] ^ row_sums[chosen[-own:], None, :]
            # The lowest set bit is the number of points over which the two digits coincide.
            lifetime = (difference & -difference).reshape(WINDOW, own, -1)
            best = int((lifetime @ _PAIR_WEIGHT).sum(1).argmin())
        chosen.append(free.pop(best))
        free.append(WINDOW + taken)
    return np.reshape(chosen, (k, matrices)).T


def _joint_choice(directions: np.ndarray, count: int, matrices: int, free: list[int]) -> list[int]:
    """Dimensions that each add least to the expected squared error of low-order products.

    That error, over scrambles, is the mean over unscrambled points of a product of kernels.
    """
    kernels = _kernels(directions[: count + WINDOW])
    sizes_using = sum(np.arange(kernels.shape[1]) < 2**bits for bits in JOINT_BITS)
    products = np.zeros((4, kernels.shape[1]))  # sums of products of 0 to 3 chosen kernels
    products[0] = 1
    chosen: list[int] = []
    for taken in range(count):
        own = kernels[chosen[taken - taken % matrices :]].sum(0)
        exposure = sizes_using * (JOINT_WEIGHTS @ products[1:] + OWN_WEIGHT * own)
        # Rounded, so that ties fall alike on every machine.
        chosen.append(free.pop(int((kernels @ exposure)[free].round(6).argmin())))
        free.append(WINDOW + taken)
        products[1:] += products[:-1] * kernels[chosen[-1]]
    return chosen


def _kernels(directions: np.ndarray) -> np.ndarray:
    """`[dimensions, points]`: each leading zero digit adds its share, and the first 1 takes it."""
    leading = (directions >> (directions.shape[1] - JOINT_DIGITS)).astype(np.uint8)
    points = np.zeros((len(directions), 1), dtype=np.uint8)
    for bit in range(JOINT_BITS[-1]):
        points = np.concatenate([points, points ^ leading[:, bit, None]], axis=1)
    prefixes = np.arange(2**JOINT_DIGITS)[:, None] >> np.arange(JOINT_DIGITS)[::-1]
    signs = (prefixes == 0).astype(float) - (prefixes == 1)
    return (signs @ (0.75 * 0.25 ** np.arange(JOINT_DIGITS)))[points]


def _sums_of_leading_rows(directions: np.ndarray) -> np.ndarray:
    """Every non-zero XOR of each dimension's leading rows, as bit masks over the index."""
    bits = directions.shape[1]
    sums = np.zeros((len(directions), 1), dtype=np.int64)
    for digit in range(DIGITS):
        row = ((directions >> (bits - 1 - digit)) & 1) @ (1 << np.arange(bits))
        sums = np.concatenate([sums, sums ^ row[:, None]], axis=1)
    return sums[:, 1:]
