"""Where each factor lies among the model's columns, and what those are called."""

import bisect
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchsa._checks import MAX_COLUMNS, whole_number

_ELEMENT = re.compile(r"(.*)\[(\d+(?:, ?\d+)*)\]", re.DOTALL)


class Columns:
    """A plain factor, of shape (), takes one column. A field takes one for each element."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes, self._factors = shapes, list(shapes)
        self._starts = list(itertools.accumulate(map(math.prod, shapes.values()), initial=0))
        self.count = whole_number("The number of columns", self._starts[-1], maximum=MAX_COLUMNS)
        self.spans = dict(zip(shapes, map(range, self._starts, self._starts[1:]), strict=False))
        self.has_fields = any(shapes.values())

    def names(self, columns: Sequence[int] | np.ndarray | None = None) -> Sequence[str]:
        """Those of some columns, or of all."""
        columns = range(self.count) if columns is None else columns
        if self.has_fields:
            return LazyNames(self, columns)
        return tuple(self._factors[column] for column in columns)

    def name(self, column: int) -> str:
        factor = self._factors[bisect.bisect_right(self._starts, column) - 1]
        if not (shape := self.shapes[factor]):
            return factor
        index = np.unravel_index(column - self.spans[factor].start, shape)
        return f"{factor}[{', '.join(map(str, index))}]"

    def find(self, name: object) -> range | None:
        """The columns of a factor, or that of an element such as `image[2, 5]`."""
        if isinstance(name, str) and name in self.spans:
            return self.spans[name]
        column = self.element(name)
        return None if column is None else range(column, column + 1)

    def element(self, name: object) -> int | None:
        match = _ELEMENT.fullmatch(name) if isinstance(name, str) else None
        if match is None:
            return None
        shape, index = self.shapes.get(match[1], ()), [int(i) for i in match[2].split(",")]
        if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape, strict=True)):
            return None
        return self.spans[match[1]].start + int(np.ravel_multi_index(index, shape))


class LazyNames(Sequence[str]):
    """Names that are made when asked for, since a field may have millions of elements."""

    def __init__(self, columns: Columns, chosen: Sequence[int] | np.ndarray) -> None:
        self._columns, self._chosen = columns, chosen

    def __len__(self) -> int:
        return len(self._chosen)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return LazyNames(self._columns, self._chosen[place])
        return self._columns.name(int(self._chosen[place]))

    def __contains__(self, name: object) -> bool:
        span = self._columns.find(name)
        return span is not None and self._columns.name(span[0]) == name and span[0] in self._chosen

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, tuple | LazyNames) and len(other) == len(self)
        return is_alike and all(ours == theirs for ours, theirs in zip(self, other, strict=True))  # type: ignore[call-overload]

    def __repr__(self) -> str:
        return repr(tuple(self)) if len(self) <= 8 else f"({self[0]!r}, ..., {self[-1]!r})"
