"""Noticing rows that come from a design, whose neighbours are not independent of each other."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Literal

import numpy as np
import torch

from torchsa._devices import HOST
from torchsa._methods.given.columns import Column
from torchsa._methods.order_statistics import average_ranks

MOST_SORTED, MOST_COMPARED, MOST_PAIRS = 4, 16, 4096
MANY_REPEATS = 0.1  # the share of neighbours that tie in two columns, beyond chance
UNRELATED_GAP = 0.5  # of 1 for independent columns, and 0 for one that follows the other
EVEN_GAP, EVEN_NOISE = 0.05, 7  # how far near and far gaps may differ; the second over √pairs
REPEATED_ROWS = (
    "Many rows repeat each other's values, so the indices are too high and their intervals too "
    "narrow. Leave out duplicate rows; for a pick-freeze design, use SobolDesign.from_samples."
)


def row_structure(
    columns: Sequence[Column], rows: np.ndarray
) -> Literal["even", "repeated"] | None:
    """Whether rows are "repeated" in several columns, as pick-freeze rows are, or are "even"
    low-discrepancy points. `rows` are in random order.

    In random rows sorted by one column, another column differs as much between next neighbours as
    between rows a little further apart, whatever its correlation with the first.
    """
    far = max(math.isqrt(len(rows)) // 2, 4)
    few = rows[:MOST_PAIRS]
    continuous = (c for c in columns if len(c.take(few, HOST).unique()) > math.isqrt(len(few)) + 8)
    chosen = [column for column in islice(continuous, MOST_COMPARED) if not column.labels]
    starts = few % (len(rows) - 2 * far)
    places = np.stack([starts, starts + 1, starts + 2, starts + far + np.arange(len(few)) % far])
    found: Literal["even"] | None = None
    for column in chosen[:MOST_SORTED] if len(chosen) > 1 else ():
        order = rows[column.take(rows, HOST).numpy().argsort()]
        values = torch.stack([c.take(order[places].ravel(), HOST) for c in chosen], 1)
        ranks = (average_ranks(values) / len(values)).view(*places.shape, -1)
        # Independent ranks differ by 1/6 in mean square.
        gaps = 6 * (ranks[1:] - ranks[0]).square().mean(1)
        tied = ranks[1:] == ranks[0]
        repeats = (tied & tied[:, :, [c is column for c in chosen]])[0].double().mean(0)
        if ((repeats - tied[2].double().mean(0) > MANY_REPEATS) & (gaps[2] > UNRELATED_GAP)).any():
            return "repeated"
        if (gaps[:2] - gaps[2]).abs().max() > EVEN_GAP + EVEN_NOISE / math.sqrt(len(few)):
            found = "even"
    return found
