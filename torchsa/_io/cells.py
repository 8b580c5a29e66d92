"""What the text of one cell means: a number, a missing value or a name."""

import math
import re

from torchsa._checks import one_of
from torchsa._wording import option

SPREADSHEET_ERROR = r"#(?:N/A|NV|NAME\?|(?:DIV/0|VALUE|NUM|REF|NULL|WERT|ZAHL)!)"
AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(
    rf"|n/?a|n\.a\.|<na>|null|missing|[-–—?.]|[+-]?nan(\(\w*\))?|-?1\.#(qnan|ind)0*"
    rf"|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
_PLAIN = re.compile(r"[+-]?((\d+(\.\d*|,\d+)?|[.,]\d+)([ed][+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([ ',.])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '")
_NOT_TEXT = re.compile(r"['\s]*([=+\-@]|[$€£(.,]?\d|sep=|(true|false)$)", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or spells a missing value, such as NA or #N/A."""
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark and no thousands separator."""
    return bool(_PLAIN.fullmatch(cell.translate(_TYPOGRAPHY)))


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number of any spelling nor a missing value."""
    grouped = _GROUPED.fullmatch(cell.translate(_TYPOGRAPHY))
    return not (grouped or is_number(cell) or is_missing(cell))


def escaped(name: str) -> str:
    """The name, behind an apostrophe if it would be taken for a formula or a value."""
    return "'" + name if _needs_escape(name) else name


def unescaped(cell: str) -> str:
    """The name that `escaped` was given."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell


def _needs_escape(name: str) -> bool:
    return bool(name and (_NOT_TEXT.match(name) or not is_word(name.lstrip("'"))))


def keyword(cell: str) -> str:
    """A column's or an option's name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", cell.casefold())


class NumberReader:
    """Reads one file's numbers, and learns its decimal mark from those that show it.

    `1,234` is read as a decimal for the time being; `finish` refuses the file if no other number
    bore that out. So is `1.234` with `doubt_points`. A given `decimal` settles both.
    """

    def __init__(self, decimal: str | None = None, doubt_points: bool = False) -> None:
        self._given = self._mark = decimal and one_of("decimal", decimal, (".", ","))
        self._doubted = ".," if doubt_points else ","
        self._doubts: dict[str, tuple[int, str]] = {}

    def read(self, cell: str, line: int) -> float | None:
        """The cell's value: NaN if it is missing, None if it is text."""
        text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
        mark = "," if "," in text else "." if "." in text else None
        ambiguous = mark and AMBIGUOUS.fullmatch(text)
        if _PLAIN.fullmatch(text) and not (ambiguous and self._given not in (None, mark)):
            if mark and ambiguous and mark in self._doubted:
                self._doubts.setdefault(mark, (line, cell))
                mark = None
        elif grouped := _GROUPED.fullmatch(text):
            text, mark = text.replace(grouped[1], ""), grouped[2]
        else:
            return math.nan if is_missing(cell) else None
        if mark and not self._given:
            if self._mark not in (None, mark):
                raise ValueError(
                    f"line {line}: {cell!r} has another decimal mark than the numbers before it. "
                    f"Use one mark throughout, or set {option('decimal')} to the one that is meant."
                )
            self._mark = mark
        return float(_for_float(text))

    def read_plain(self, cells: list[str]) -> tuple[list[float], list[int]]:
        """The values of many cells at once, and the positions of those that still need `read`."""
        text = "\0".join(cells)
        for sign in "_.,":
            if sign != self._mark:
                text = text.replace(sign, "?")  # so that float refuses the cell
        values, others = [], []
        for part in _for_float(text).split("\0"):
            try:
                values.append(float(part))
            except ValueError:
                others.append(len(values))
                values.append(math.nan)
        return values, [i for i in others if cells[i]]

    def finish(self) -> None:
        """Refuse the file if a number could still be either a decimal or a thousand."""
        for mark, (line, cell) in self._doubts.items():
            if not self._given and mark != self._mark:
                raise ValueError(
                    f"line {line}: {cell!r} could be {cell.replace(mark, '')} or a decimal. Write "
                    f"{cell.replace(mark, '')} or {cell}0, or set {option('decimal')} to '.' or "
                    "','."
                )


def _for_float(text: str) -> str:
    return text.replace(",", ".").replace("D", "e").replace("d", "e").replace("−", "-")
