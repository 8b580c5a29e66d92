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
from torchsa._io.cells import is_missing
from torchsa._io.sources import located
from torchsa._io.spelled import spelled_scale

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


def read_columns(
    x: Any, names: Iterable[str] | None, categorical: Any
) -> tuple[list[Column], list[str]]:
    """The columns of `x`, with notes on text that is read as numbers. Numbers are not copied."""
    if isinstance(names, Mapping | Problem):
        raise ValueError(
            "names must be a list with one name for each column. This analysis does not support "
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
    notes: list[str] = []
    return [_column(n, table[:, i], n in chosen, notes) for i, n in enumerate(names)], notes


def _column(name: str, given: Any, categorical: bool, notes: list[str]) -> Column:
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
    if array.dtype.kind in "mM" and not categorical:
        elapsed = array - np.datetime64(0, "D") if array.dtype.kind == "M" else array
        return Column(name, elapsed / np.timedelta64(1, "D"))  # dates count from 1970
    if array.dtype.kind == "c" and not categorical:
        raise ValueError(f"Column {name!r} holds {array.dtype}. Convert it to real numbers.")
    items = array.tolist()
    present = [item for item in dict.fromkeys(items) if not _is_missing(item)]
    is_numeric = all(isinstance(v, numbers.Number) and not isinstance(v, bool) for v in present)
    if is_numeric and not categorical:
        return Column(name, as_floats(array))
    if not categorical and (scale := _scale(name, present, len(items))):
        value_of, kind = scale
        notes.append(f"Column {name!r} is read as {kind}. For labels, list it in categorical.")
        return Column(name, np.array([value_of.get(item, math.nan) for item in items]))
    present.sort(key=None if is_numeric else str)
    code_of = {item: code for code, item in enumerate(present)}
    codes = np.array([code_of.get(item, math.nan) for item in items])
    return Column(name, codes, [_plain(item) for item in present])


def _scale(name: str, labels: list[Any], rows: int) -> tuple[dict[Any, float], str] | None:
    """The number that each label spells, such as a date or `12.3%`, and what these are."""
    texts = {label: text for label in labels if not is_missing(text := str(label).strip())}
    with located(f"Column {name!r}"):
        spelled = spelled_scale(list(texts.values()), rows)
    return spelled and (dict(zip(texts, spelled.values, strict=True)), spelled.kind)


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
        return cls.of_values(torch.stack([column.take(rows, device) for column in columns]))

    @classmethod
    def of_values(cls, x: Tensor) -> "Sorted":
        keys = _integer_keys(x)
        if not x.is_cpu:
            rising, order = keys.sort(stable=True)
        elif x.shape[1] >= RADIX_SORT_ROWS:
            rising, order = map(
                torch.stack, zip(*(key.sort(stable=True) for key in keys), strict=True)
            )
        else:
            rising, order = map(torch.from_numpy, _stably_sorted(keys.numpy()))
        is_new = torch.nn.functional.pad(rising[:, 1:] != rising[:, :-1], (1, 0))
        return cls(x, order, is_new.cumsum(1))

    def select(self, mask: Tensor) -> "Sorted":
        return self if mask.all() else Sorted(*(part[mask] for part in self))


def _stably_sorted(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's vectorised sort is several times faster than a stable one, so ties are mended."""
    order, rows = keys.argsort(), keys.shape[1]
    rising = np.take_along_axis(keys, order, 1)
    if not (is_new := rising[:, 1:] != rising[:, :-1]).all():
        level = np.pad(is_new, ((0, 0), (1, 0))).cumsum(1)
        order = np.sort(level * rows + order) % rows
    return rising, order


def _integer_keys(x: Tensor) -> Tensor:
    """Integers in the same order as `x`, and as narrow as its values allow."""
    narrow = x.float()
    x, kind = (narrow, torch.int32) if narrow.double().equal(x) else (x, torch.int64)
    bits = (x + 0.0).view(kind)  # adding turns -0.0 into 0.0
    return bits ^ ((bits >> (torch.iinfo(kind).bits - 1)) & torch.iinfo(kind).max)
