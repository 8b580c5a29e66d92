"""A data set's rows, as values of a problem's factors or with distributions of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing, require_fits
from torchsa._devices import on_host
from torchsa._inputs.base import Marginal, as_float
from torchsa._inputs.factors import Factors
from torchsa._methods.chaos.basis import Law, laws_of
from torchsa._methods.given.columns import Column
from torchsa._methods.given.dataset import DataSet

ROWS_PER_CATEGORY, MOST_CATEGORIES = 4, 1024
PRINTED_WITHIN = 1e-5  # of a value's size, for rows that were rounded on their way through a file
MATCH = "The columns must be the problem's factors, in its order and its units."


def in_order_of(factors: Factors, x: Any) -> Any:
    """A frame's columns that are named as the factors. Other columns count by position."""
    labels = {str(label): label for label in getattr(x, "columns", ())}
    if lacking := [name for name in factors.names if name not in labels]:
        if any(name in labels for name in factors.names):
            raise ValueError(f"x has no column for {listing(lacking)}. {MATCH}")
        shape: Any = getattr(x, "shape", ())
        if len(shape) == 2 and shape[1] != len(factors):
            raise ValueError(f"x has {shape[1]:,} columns for {len(factors):,} factors. {MATCH}")
        return x
    return x[[labels[name] for name in factors.names]]


def rows_and_laws(data: DataSet, factors: Factors | None) -> tuple[Tensor, list[Law]]:
    """The usable rows `[rows, k]`, and each column's distribution."""
    require_fits("A copy of x", 8 * len(data.rows) * len(data.columns), "Pass fewer rows.")
    given = [on_host(column.take(data.rows, data.outputs.device)) for column in data.columns]
    if factors is None:
        pairs = zip(given, data.columns, strict=True)
        laws = [Law.of_sample(values, column.labels is not None) for values, column in pairs]
    else:
        laws = laws_of(factors)
        given = list(map(_of_factor, given, data.columns, factors.marginals, laws))
    _require_few_categories(data.columns, laws, len(data.rows))
    return torch.from_numpy(np.stack(given, 1)).to(data.outputs.device), laws


def _of_factor(values: np.ndarray, column: Column, marginal: Marginal, law: Law) -> np.ndarray:
    """The column with numbers for its labels, if the factor can take them all."""
    labels, known, shown = column.labels, marginal.labels or (), values
    if labels is not None:
        numbers = [known.index(str(x)) if str(x) in known else as_float(x) for x in labels]
        codes = values.astype(np.int64)
        values, shown = np.array(numbers)[codes], np.array(labels, dtype=object)[codes]
    nearest = values.clip(*marginal.support)
    if law.is_category:
        nearest = law.values[np.searchsorted((law.values[1:] + law.values[:-1]) / 2, values)]
    is_wrong = ~(np.abs(values - nearest) <= PRINTED_WITHIN * np.abs(nearest))
    if is_wrong.any():
        raise ValueError(
            f"Column {column.name!r} has {is_wrong.sum():,} values that its factor never takes, "
            f"such as {shown[is_wrong].tolist()[0]!r}. {MATCH}"
        )
    if law.is_category and len(np.unique(nearest)) < len(law.values):
        raise ValueError(
            f"Some categories of {column.name!r} are in no row, so their effect is unknown. Add "
            "runs that have them, or leave them out of the problem."
        )
    return values


def _require_few_categories(columns: Sequence[Column], laws: Sequence[Law], rows: int) -> None:
    most = min(rows // ROWS_PER_CATEGORY, MOST_CATEGORIES)
    for column, law in zip(columns, laws, strict=True):
        if law.is_category and len(law.values) > most:
            raise ValueError(
                f"Column {column.name!r} has {len(law.values):,} categories, and at most {most:,} "
                f"can be fitted to {rows:,} rows. Leave it out, merge its categories, or convert "
                "it if it holds numbers."
            )
