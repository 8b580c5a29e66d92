"""Getting numbered lines out of a text file, and numbered rows out of a workbook."""

import codecs
import io
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, NamedTuple

from torchsa._checks import optional_module, warn
from torchsa._io.cells import AMBIGUOUS, is_number

FilePath = str | os.PathLike[str]
_Cells = dict[tuple[int, int], str]  # by row and column

MAX_FILE_BYTES = 2 * 2**30
MAX_WORKBOOK_BYTES = 256 * 2**20  # once unpacked
MAX_LINE_LENGTH = 2**23


class Row(NamedTuple):
    """A line of a table, counted from 1."""

    line: int
    cells: list[str]
    uncut: list[str] | None = None  # if a comment was cut off, the cells with it left in


class Remarks:
    """What a reader left out or decided, told once for each kind when the file has been read."""

    def __init__(self) -> None:
        self._first: dict[str, tuple[int | None, str]] = {}
        self._counts: Counter[str] = Counter()

    def add(self, line: int | None, template: str, *values: object) -> None:
        """Note one case. Those with the same template are counted, and the first is shown."""
        self._counts[template] += 1
        if template not in self._first:
            self._first[template] = line, template.format(*values)

    def tell(self, path: FilePath) -> None:
        """Issue the warnings."""
        for template, (line, text) in self._first.items():
            more = self._counts[template] - 1
            place = f"line {line} and {more:,} more: " if more else f"line {line}: "
            warn(f"{os.fspath(path)}: {place if line else ''}{text}")


@contextmanager
def located(place: FilePath) -> Iterator[None]:
    """Put the file, line or factor in front of any ValueError raised in the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(place)}: {error}") from None


def require_size(what: str, size: int, limit: int) -> None:
    """Refuse `size` bytes if they are past `limit`."""
    if size > limit:
        raise ValueError(
            f"{what} takes {size / 2**20:,.0f} MiB, past the limit of {limit / 2**20:,.0f} MiB. "
            "Check that it is the right file, and leave out what is not needed."
        )


def text_lines(path: FilePath) -> Iterator[tuple[int, str]]:
    """Yield each line's number and its text without the line end, in one pass over the file."""
    require_size("the file", os.path.getsize(path), MAX_FILE_BYTES)
    with open(path, "rb") as raw:
        encoding = _encoding(raw.peek(512)[:512])
        errors = "surrogateescape" if encoding == "utf-8" else "replace"
        with io.TextIOWrapper(raw, encoding, errors) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_LENGTH), ""), 1):
                if len(line) == MAX_LINE_LENGTH:
                    raise ValueError(
                        f"line {number} is past the limit of {len(line):,} characters."
                    )
                if not line.isascii():
                    line = _mended(line, number)
                if "\0" in line:
                    raise ValueError(f"line {number} is not text. Save the file as CSV or xlsx.")
                yield number, line.rstrip("\n\x1a")  # old DOS programs end a file with Ctrl-Z


def _encoding(start: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(start) / 4:
            return encoding
    return "utf-8"


def _mended(line: str, number: int) -> str:
    """The line without invisible marks, read as cp1252 if it was not valid UTF-8."""
    data = line.encode("utf-8", "surrogateescape").removeprefix(codecs.BOM_UTF8)
    # Western words have few accents in a row; other code pages would be read as nonsense.
    for encoding in ("utf-8",) if re.search(rb"[\xa1-\xff]{4}", data) else ("utf-8", "cp1252"):
        try:
            return data.decode(encoding).replace("\ufeff", "").replace("\u200b", "")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"line {number} is not UTF-8 or cp1252 text. Save it as UTF-8 CSV or xlsx.")


def is_workbook(path: FilePath) -> bool:
    """Whether the file is a zip archive, as xlsx files are, whatever its name."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PK\3\4"


def workbook_rows(path: FilePath, remarks: Remarks) -> Iterator[Row]:
    """Yield the rows of the first visible sheet that holds a number, as text, all of one width."""
    openpyxl = optional_module("openpyxl", "tables")
    with _opening_workbook(), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    require_size("the unpacked workbook", size, MAX_WORKBOOK_BYTES)
    with _opening_workbook(), closing(_sheets(openpyxl, path, data_only=False)) as sheets:
        tables = (
            (i, title, cells)
            for i, (title, cells) in enumerate(sheets)
            if any(text.startswith("=") or is_number(text) for text in cells.values())
        )
        position, title, cells = next(tables, (0, "", {}))
        if other := next(tables, None):
            remarks.add(None, "only the sheet {!r} is read, and not {!r}.", title, other[1])
    if formulas := [place for place, text in cells.items() if text.startswith("=")]:
        with _opening_workbook(), closing(_sheets(openpyxl, path, data_only=True)) as sheets:
            _, cells = next(islice(sheets, position, None))
    for line, column in formulas:
        if (line, column) not in cells:
            raise ValueError(
                f"line {line}: the formula in column {column} has no stored value. "
                "Open the workbook in a spreadsheet and save it again."
            )
    columns = sorted({column for _, column in cells})
    lines = {line for line, _ in cells}
    for line in range(1, max(lines, default=0) + 1):
        yield Row(line, [cells.get((line, c), "") for c in columns if line in lines])


@contextmanager
def _opening_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            yield
    except Exception as error:  # openpyxl lets the zip and XML layers' errors through
        raise ValueError(f"not a readable workbook ({error}). Save it as xlsx or CSV.") from None


def _sheets(
    openpyxl: Any, path: FilePath, data_only: bool
) -> Generator[tuple[str, _Cells], None, None]:
    """Each sheet's title and visible, filled cells: formulas, or with `data_only` their values."""
    with (
        open(path, "rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs store wrong ones
            cells = {
                (cell.row, cell.column): _as_text(cell.value)
                for row in (sheet.iter_rows() if sheet.sheet_state == "visible" else ())
                for cell in row
                if cell.value is not None or cell.data_type == "str"
            }
            yield sheet.title, cells


def _as_text(value: Any) -> str:
    text = "" if value is None else str(value).strip()
    # A stored 1.234 is no thousand, whichever decimal mark the text cells use.
    return text + "0" if isinstance(value, float) and AMBIGUOUS.fullmatch(text) else text
