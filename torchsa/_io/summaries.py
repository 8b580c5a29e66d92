"""Recognising a last row that sums up the rows above it, as spreadsheets add."""

import numpy as np

from torchsa._io.cells import keyword

LABELS = ("total", "totals", "grandtotal", "sum", "mean", "average")
FEWEST_SUMMED, FEWEST_SUMS = 20, 2  # rows and columns, so that no run has their sums by chance
WITHIN = 1e-3  # of the sum of the sizes, since a sheet is saved with the digits that it shows


def is_summary_label(text: str) -> bool:
    return keyword(text) in LABELS


def ends_with_sums(values: np.ndarray) -> bool:
    """Whether the last of the rows has the sums of the others, in most of its filled columns."""
    if len(values) <= FEWEST_SUMMED:
        return False
    filled = np.flatnonzero(np.isfinite(values[-1]))
    above, last = values[:-1], values[-1]
    # A sum of values around 0 is like any other value, and tells nothing.
    highest, lowest = np.fmax.reduce(above), np.fmin.reduce(above)
    telling = filled[np.abs(last[filled]) > np.maximum(highest, -lowest)[filled]]
    sums = sum(
        abs(last[i] - np.nansum(above[:, i])) <= WITHIN * np.nansum(np.abs(above[:, i]))
        for i in telling
    )
    return bool(sums >= FEWEST_SUMS and 2 * sums > len(telling))
