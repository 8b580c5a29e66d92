"""The columns of a table of runs: numbers or categories, and their rows in sorted order."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem
from torchsa._checks import one_of, whole_number
from torchsa._inputs.base import as_floats
from torchsa._inputs.data import named_table

RADIX_SORT_ROWS = 2**15  # from here on, torch sorts one vector of integers in linear time


class Column(NamedTuple):
    """Numbers as they were given, or codes into `labels`. What is not finite is missing."""

    name: str
    values: np.ndarray | Tensor
    labels: list[Any] | None = None

    def missing(self) -> np.ndarray:
        if isinstance(self.values, Tensor):
            return ~self.values.isfinite().cpu().numpy()
        return ~np.isfinite(self.values)

    def take(self, rows: np.ndarray, device: torch.device) -> Tensor:
        """The given rows as float64."""
        if isinstance(self.values, Tensor):
            return self.values[torch.from_numpy(rows)].to(device).double()
        return torch.from_numpy(self.values[rows].astype(np.float64, copy=False)).to(device)

    def describe(self, row: int) -> str:
        value = float(self.values[row])
        if self.labels is None or math.isnan(value):
            return f"{self.name}={value:.9g}"
        return f"{self.name}={self.labels[int(value)]!r}"


def read_columns(x: Any, names: Iterable[str] | None, categorical: Any) -> list[Column]:
    """The columns of `x`. Those that hold plain numbers are not copied."""
    if isinstance(names, Mapping | Problem):
        raise ValueError(
            "names must be a list with one name for each column. from_data does not support "
            "groups: for their indices, fit a model to the data and pass it to sobol()."
        )
    table, names = named_table(x, names)
    if isinstance(categorical, str) or not isinstance(categorical, Iterable):
        categorical = [] if categorical is None else [categorical]
    chosen = {
        one_of("categorical", key, names)
        if isinstance(key, str)
        else names[whole_number("A position in categorical", key, 0, len(names) - 1)]
        for key in categorical
    }
    return [_column(name, table[:, i], name in chosen) for i, name in enumerate(names)]


def _column(name: str, given: Any, categorical: bool) -> Column:
    if isinstance(given, Tensor):
        given = given.detach()
        if not (categorical or given.dtype == torch.bool or given.is_complex()):
            return Column(name, given)
        given = np.array(given.tolist())
    if str(getattr(given, "dtype", None)) == "category":
        codes = np.asarray(given.cat.codes)
        labels = [_plain(label) for label in given.cat.categories.tolist()]
        return Column(name, np.where(codes < 0, math.nan, codes), labels)
    array = np.array(given.tolist(), dtype=object) if np.ma.is_masked(given) else np.asarray(given)
    if array.dtype.kind in "iuf" and not categorical:
        return Column(name, array)
    if array.dtype.kind in "cmM" and not categorical:
        raise ValueError(f"Column {name!r} holds {array.dtype}. Convert it to real numbers.")
    items = array.tolist()
    present = [item for item in dict.fromkeys(items) if not _is_missing(item)]
    is_numeric = all(isinstance(v, numbers.Number) and not isinstance(v, bool) for v in present)
    if is_numeric and not categorical:
        return Column(name, as_floats(array))
    present.sort(key=None if is_numeric else str)
    code_of = {item: code for code, item in enumerate(present)}
    codes = np.array([code_of.get(item, math.nan) for item in items])
    return Column(name, codes, [_plain(item) for item in present])


def _is_missing(item: Any) -> bool:
    try:
        return bool(item is None or item != item or item in (math.inf, -math.inf))
    except TypeError:  # pandas' NA has no truth value
        return True


def _plain(label: Any) -> Any:
    """A label that JSON can hold."""
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


class Sorted(NamedTuple):
    """Columns and their rising order, each `[columns, rows]`."""

    values: Tensor
    order: Tensor  # equal values keep their order
    level: Tensor  # along that order, how many distinct values lie below

    @classmethod
    def of(cls, columns: Sequence[Column], rows: np.ndarray, device: torch.device) -> "Sorted":
        x = torch.stack([column.take(rows, device) for column in columns])
        keys = _integer_keys(x)
        if x.is_cpu and len(rows) >= RADIX_SORT_ROWS:
            rising, order = map(
                torch.stack, zip(*(key.sort(stable=True) for key in keys), strict=True)
            )
        else:
            rising, order = keys.sort(stable=True)
        is_new = torch.nn.functional.pad(rising[:, 1:] != rising[:, :-1], (1, 0))
        return cls(x, order, is_new.cumsum(1))

    def select(self, mask: Tensor) -> "Sorted":
        return self if mask.all() else Sorted(*(part[mask] for part in self))


def _integer_keys(x: Tensor) -> Tensor:
    """Integers in the same order as `x`, and as narrow as its values allow."""
    narrow = x.float()
    x, kind = (narrow, torch.int32) if narrow.double().equal(x) else (x, torch.int64)
    bits = (x + 0.0).view(kind)  # adding turns -0.0 into 0.0
    return bits ^ ((bits >> (torch.iinfo(kind).bits - 1)) & torch.iinfo(kind).max)
