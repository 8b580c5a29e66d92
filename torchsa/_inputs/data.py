"""Factors from the columns of a table of data."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from torchsa._checks import MAX_FACTORS, require_fits, warn, whole_number
from torchsa._inputs.base import Distribution, as_floats, naming
from torchsa._inputs.discrete import Constant, Empirical

STRONG = 0.5  # a rank correlation
FALSE_ALARMS = 1e-3  # the chance of a warning on independent columns, over all pairs
SAMPLED_ROWS = 1024
BLOCK, NEIGHBOURS = 512, 2048  # columns further apart than NEIGHBOURS may go uncompared


def named_table(x: Any, names: Iterable[str] | None) -> tuple[Any, list[str]]:
    """`x` as something to index with `[:, column]`, and the columns' names."""
    if not hasattr(x, "shape"):
        try:
            array = np.asarray(x)
        except ValueError:
            raise ValueError("The rows of x differ in length. Give a [rows, k] table.") from None
        x = np.asarray(x, dtype=object) if array.dtype.kind in "US" else array  # keeps numbers
    if len(x.shape) != 2 or x.shape[0] < 2:
        raise ValueError(f"x must be [rows, k] with at least 2 rows, not {list(x.shape)}.")
    k = whole_number("The number of columns", x.shape[1], maximum=MAX_FACTORS)
    if names is None:
        names = map(str, x.columns) if hasattr(x, "columns") else (f"x{i + 1}" for i in range(k))
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != k:
        raise ValueError(f"x has {k:,} columns, but there are {len(names):,} names.")
    if hasattr(x, "columns") and names != list(x.columns) and set(names) == set(x.columns):
        raise ValueError("names are the frame's columns in another order. Pass x[names].")
    return getattr(x, "iloc", x), names


def column_distributions(x: Any, names: Iterable[str] | None) -> list[tuple[str, Distribution]]:
    """Each column's name and own distribution. Only one column is converted at a time."""
    by_position, names = named_table(x, names)
    rows, k = len(by_position[:, 0]), len(names)
    require_fits("A copy of the data", 8 * rows * k, "Pass a random sample of its rows.")
    sample = np.random.default_rng(0).choice(rows, min(rows, SAMPLED_ROWS), replace=False)
    sampled = np.empty((k, len(sample)), dtype=np.float32)
    factors: list[tuple[str, Distribution]] = []
    for column, name in enumerate(names):
        with naming(name):
            values = as_floats(by_position[:, column])
            empirical = Empirical(values)
        low, high = empirical.values[[0, -1]]
        factors.append((name, Constant(low) if low == high else empirical))
        sampled[column] = sum(
            np.searchsorted(empirical.values, values[sample], side) for side in ("left", "right")
        )
    if correlated := strong_correlation(torch.from_numpy(sampled), names):
        warn(
            f"{correlated} The indices assume independence, and the model will be run on "
            "combinations that the data do not hold. Drop one, or reparametrise them."
        )
    return factors


def strong_correlation(ranks: torch.Tensor, names: Sequence[str]) -> str | None:
    """A sentence on the strongest correlation beyond chance, if any. Overwrites [k, rows]."""
    k, worst, pair = len(ranks), STRONG, None
    by_chance = -NormalDist().inv_cdf(FALSE_ALARMS / max(2, k * (k - 1)))
    # A column that nearly always has one value holds few rows of evidence.
    evidence = torch.cat([(r != r.mode().values[:, None]).sum(1) for r in ranks.split(BLOCK)])
    least = by_chance / evidence.to(ranks.dtype).sqrt()
    ranks -= ranks.mean(dim=1, keepdim=True)
    ranks /= ranks.norm(dim=1, keepdim=True).clamp(min=1e-30)
    for start in range(0, k, BLOCK):
        some, others = slice(start, start + BLOCK), slice(start, start + BLOCK + NEIGHBOURS)
        correlation = (ranks[some] @ ranks[others].T).triu_(1)
        correlation *= correlation.abs() > torch.maximum(least[some, None], least[others])
        i, j = divmod(int(correlation.abs().argmax()), correlation.shape[1])
        if abs(correlation[i, j]) > abs(worst):
            worst, pair = float(correlation[i, j]), (names[start + i], names[start + j])
    if pair is None:
        return None
    return (
        f"Columns {pair[0]!r} and {pair[1]!r} are strongly correlated (rank correlation "
        f"{worst:.2f})."
    )
