"""Writing CSV files that spreadsheets and `read_table` read back unchanged."""

import numbers
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from torchsa._io.atomic import atomic_write
from torchsa._io.cells import escaped
from torchsa._io.sources import FilePath

_CELLS_PER_WRITE = 50_000


def write_numbers(path: FilePath, names: Sequence[str], chunks: Iterable[ArrayLike]) -> None:
    """Write a header and rows of numbers, holding one chunk at a time.

    Args:
        path: The file, which is replaced only once every chunk is written.
        names: The columns' names.
        chunks: Arrays or CPU tensors `[rows, len(names)]`. Each value gets the fewest digits that
            read back as the same float64; whole numbers get no ".0".
    """
    with atomic_write(path) as file:
        file.writelines(number_text(names, chunks))


def number_text(names: Sequence[str], chunks: Iterable[ArrayLike]) -> Iterator[bytes]:
    """What `write_numbers` writes: the header, and then a few whole rows at a time."""
    row_format = ",".join(["%r"] * len(names)) + "\n"
    step = max(1, _CELLS_PER_WRITE // len(names))
    yield _line(names)
    for chunk in chunks:
        values = np.asarray(chunk).astype(np.float64, copy=False)
        if values.shape[1:] != (len(names),):
            raise ValueError(f"Rows of shape {values.shape} do not fit {len(names)} names.")
        for start in range(0, len(values), step):
            part = values[start : start + step]
            text = row_format * len(part) % tuple(part.ravel().tolist())
            yield text.replace(".0,", ",").replace(".0\n", "\n").encode()


def write_rows(
    path: FilePath, names: Sequence[str], rows: Iterable[Sequence[str | float | None]]
) -> None:
    """Write a header and rows of text and numbers, atomically. None is an empty cell."""
    with atomic_write(path) as file:
        file.write(_line(names))
        for row in rows:
            if len(row) != len(names):
                raise ValueError(f"A row of {len(row)} cells does not fit {len(names)} names.")
            file.write(_line(row))


def _line(cells: Sequence[str | float | None]) -> bytes:
    return (",".join(map(_cell, cells)) + "\n").encode()


def _cell(value: str | float | None) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return repr(int(value) if isinstance(value, numbers.Integral) else float(value))
    text = escaped(value)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[\s,;|"#=]', text) else text
