"""How errors and intervals are scored."""

from typing import NamedTuple

import numpy as np

from benchmarks.sharp.studies import Findings

# An error below this is rounding, or the exact value's own error, and no miss.
ROUND_OFF = 1e-12


class Coverage(NamedTuple):
    """The share of intervals that hold the exact index, overall and for the worst index; and the
    intervals' width over what the errors call for, for the median index and the widest."""

    overall: float
    worst: float
    width: float
    widest: float


def coverage(found: Findings) -> Coverage:
    """Indices that every seed gets exactly, such as an unused factor's, are left out: they would
    count as always covered. An interval of no width around a wrong value is a miss.

    An index's errors call for the half-width that 95% of them are within. Its median half-width
    is set against that.
    """
    sizes = abs(found.errors)
    uncertain = ~(sizes <= ROUND_OFF).all(0)  # so that NaN stays in
    shares = ((found.lows <= ROUND_OFF) & (found.highs >= -ROUND_OFF)).mean(0)[uncertain]
    called_for = np.quantile(sizes, 0.95, axis=0).clip(ROUND_OFF)
    widths = (np.median(found.highs - found.lows, 0) / 2 / called_for)[uncertain]
    return Coverage(shares.mean(), shares.min(), np.median(widths), widths.max())


def rms_errors(errors: np.ndarray) -> np.ndarray:
    """The root mean square over seeds and factors: of first-order indices, and of totals."""
    return np.sqrt(np.square(errors).mean((0, 2)))


def median_shares(errors: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """The median error as a share of the factor's total index: first-order, and total."""
    return np.median(abs(errors) / exact[1], (0, 2))
