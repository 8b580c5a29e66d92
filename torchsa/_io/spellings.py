"""Noticing labels that become one when they are read as numbers, as `007` and `7` do."""

import re
from collections.abc import Sequence

from torchsa._io.cells import is_number

MOST_SPELLINGS = 256  # in a column of labels; more are measurements
MOST_COLUMNS = 1000


class Spellings:
    """The different cells of each column, for as long as they are few."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._values: dict[int, dict[str, float]] = {i: {} for i in range(min(width, MOST_COLUMNS))}

    def add(self, cells: list[str], values: Sequence[float]) -> None:
        """Take in whole rows of cells, and the numbers that they were read as."""
        for i, seen in list(self._values.items()):
            seen.update(zip(cells[i :: self._width], values[i :: self._width], strict=True))
            if len(seen) > MOST_SPELLINGS:
                del self._values[i]

    def merged(self) -> dict[int, tuple[str, str]]:
        """For each column that has such, two labels that are the same number."""
        pairs = {}
        for i, seen in self._values.items():
            firsts: dict[float, str] = {}
            for cell, value in seen.items():
                first = firsts.setdefault(value, cell)
                if value and _bare(first) != _bare(cell) and is_number(first) and is_number(cell):
                    pairs[i] = first, cell
        return pairs


def _bare(cell: str) -> str:
    """Nobody means two things by 1, +1 and 1.0."""
    return re.sub(r"^\+|[.,]0*$", "", cell)
