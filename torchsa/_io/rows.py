"""Splitting a text file or a workbook into rows of cells, with their line numbers."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain
from typing import NamedTuple, TypeVar

from torchsa._checks import one_of
from torchsa._io.cells import SPREADSHEET_ERROR, NumberReader, is_number, is_word
from torchsa._io.sources import FilePath, Remarks, Row, is_workbook, text_lines, workbook_rows
from torchsa._io.spelled import is_spelled
from torchsa._io.units import is_unit
from torchsa._wording import option

MAX_COLUMNS = 200_000
HEAD_ROWS = 40  # which show the header and the kinds of the columns
DETECTED_LINES = 100  # which show the delimiter
MOST_HEAD_LINES = 2000  # that are searched for those, among comments
DELIMITERS = ("\t", ";", "|", " ", ",")
_ONE_COLUMN = "\n"  # a delimiter that no line holds
_THOUSANDS_SPACE = r"(?<=\d)[\xa0\u202f](?=\d{3}(?!\d))"  # the no-break space of 1 000
_UNSPLIT = re.compile(r"([\t;|,]).*\1")  # a cell that another delimiter would cut in three
_NO_ROW = re.compile(r"\s*(#[\s#]|#?$)")
_Item = TypeVar("_Item")


class Sheet(NamedTuple):
    """A file's rows, with the empty ones and comment lines, and how to read their numbers."""

    rows: Iterator[Row]
    numbers: NumberReader
    delimiter: str | None  # None for a workbook
    remarks: Remarks


def open_sheet(path: FilePath, decimal: str | None = None, delimiter: str | None = None) -> Sheet:
    """Start reading a delimited text file or a workbook. What is not given is detected."""
    remarks = Remarks()
    if is_workbook(path):
        return Sheet(workbook_rows(path, remarks), NumberReader(decimal), None, remarks)
    head, lines = _peek(text_lines(path), lambda line: not _NO_ROW.match(line[1]), MOST_HEAD_LINES)
    unmarked = [line for line in head if not line[1].lstrip().startswith("#")]
    # Every row may start with a label such as #1.
    if len(unmarked) < 2 < len(head):
        unmarked = [(line, text.lstrip("# ")) for line, text in head]
    head = unmarked[:DETECTED_LINES]
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', head[0][1], re.IGNORECASE)):
        lines = (line for line in lines if line[0] != head[0][0])
        delimiter = delimiter or declared[1]
    if delimiter is None:
        delimiter = _detect_delimiter(head, decimal)
    else:
        one_of("delimiter", delimiter, DELIMITERS)
    # Semicolons come from the countries that write a thousand as 1.000.
    numbers = NumberReader(decimal, doubt_points=delimiter == ";")
    return Sheet(_split_lines(lines, delimiter), numbers, delimiter, remarks)


def peek_rows(rows: Iterator[Row]) -> tuple[list[Row], Iterator[Row]]:
    """The first rows with the comments among them, and an iterator that still yields every row."""
    head: list[Row] = []
    filled = 0
    for row in rows:
        head.append(row)
        filled += any(row.cells)
        if filled == HEAD_ROWS or (filled and len(head) > MOST_HEAD_LINES):
            break
    return [row for row in head if any(row.cells) or row.uncut], chain(head, rows)


def _peek(
    items: Iterator[_Item], wanted: Callable[[_Item], bool], count: int
) -> tuple[list[_Item], Iterator[_Item]]:
    """The first `count` wanted items, and an iterator that still yields every item."""
    seen, head = [], []
    for item in items:
        seen.append(item)
        if wanted(item):
            head.append(item)
            if len(head) == count:
                break
    return head, chain(seen, items)


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((i for i in range(len(cells), 0, -1) if cells[i - 1]), 0)


def _detect_delimiter(head: list[tuple[int, str]], decimal: str | None) -> str:
    """The delimiter that leaves the largest share of numbers among the cells."""
    sample = "\n".join(text for _, text in head)
    sample = re.sub(r'"([^"]*)"', lambda cell: "0" if is_number(cell[1]) else "text", sample)
    starts = [re.sub(_THOUSANDS_SPACE, "", text[:500]) for text in sample.split("\n")]

    def score(delimiter: str) -> float:
        rows = [[cell for cell in _split(text, delimiter) or [] if cell] for text in starts]
        rows = [row for row in rows if row and not any(map(_UNSPLIT.search, row))]
        share = sum(sum(map(_is_value, row)) / len(row) for row in rows)
        # Spaces also split at tabs, and must not win by cutting the 1 off "group 1".
        return share * 1.4 if delimiter == "\t" and any(len(row) > 1 for row in rows) else share

    best = max((_ONE_COLUMN, *DELIMITERS), key=score)
    if not score(best):  # no numbers to go by
        return next((mark for mark in "\t;," if mark in starts[0]), best)
    if best == "," and decimal != "." and _spaces_fit_too(starts):
        raise ValueError(
            f"line {head[-1][0]}: the columns could be set off by commas, or by spaces with "
            f"decimal commas. Set {option('delimiter')}."
        )
    return "," if best == _ONE_COLUMN and decimal != "," and _commas_split(head, decimal) else best


def _spaces_fit_too(lines: list[str]) -> bool:
    """Whether lines such as `0,5 clay sand` are an even table whose commas lie within numbers."""
    rows = [_split(text, " ", comments=False) or [] for text in lines]
    with_commas = [cell for row in rows[1:] for cell in row if "," in cell]
    has_words = any(_is_name(cell) and not is_unit(cell) for row in rows[1:] for cell in row)
    is_even = len(set(map(len, rows))) == 1 and len(rows[0]) > 1
    return is_even and has_words and bool(with_commas) and all(map(is_number, with_commas))


def _is_value(cell: str) -> bool:
    return is_number(cell) or (is_spelled(cell) and not re.search(r"[\t;|]|,.*[.:]|[-:].*,", cell))


def _is_name(cell: str) -> bool:
    return is_word(cell) and not is_spelled(cell)


def _commas_split(head: list[tuple[int, str]], decimal: str | None) -> bool:
    """Whether lines such as `1,5` hold two numbers rather than one."""
    rows = [(row.line, row.cells) for row in _split_lines(iter(head), ",")]
    headers = [row for _, row in rows if any(map(_is_name, row)) or row == ["", "0"]]
    pairs = [(line, row) for line, row in rows if len(row) > 1 and row not in headers]
    if not pairs or decimal == ".":
        return bool(pairs)
    # A header shows the number of columns, and whole numbers are not written as 05 or -0.
    two = any(len(row) > 1 for row in headers)
    one = (bool(headers) and not two) or any(re.match(r"-0,|.*,0\d", ",".join(r)) for _, r in pairs)
    if one != two:
        return two
    raise ValueError(
        f"line {pairs[0][0]}: {','.join(pairs[0][1])!r} could be one number or two. "
        f"Add a header, or set {option('decimal')} to ',' for one or {option('delimiter')} to "
        "',' for two."
    )


def _split_lines(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    for line, text in lines:
        while (cells := _split(text, delimiter)) is None:  # a quoted cell holds a line break
            following = next(lines, None)
            if following is None or following[0] > line + 20:
                raise ValueError(f'line {line}: a quote is not closed. Add the missing ".')
            text += "\n" + following[1]
        if len(cells) > MAX_COLUMNS:
            raise ValueError(
                f"line {line} has {len(cells):,} columns, past the limit of {MAX_COLUMNS:,}. "
                "Write one run on each line."
            )
        uncut = _uncut(text, delimiter) if "#" in text else None
        yield Row(line, cells, None if uncut == cells else uncut)


def _uncut(text: str, delimiter: str) -> list[str]:
    """A line's cells if its # started no comment."""
    cells = _split(text, delimiter, comments=False) or [text]
    if delimiter == " " and len(cells) > 1 and not cells[0].strip("#"):
        return [" ".join(cells[:2]), *cells[2:]]
    return cells


def _split(text: str, delimiter: str, comments: bool = True) -> list[str] | None:
    """A line's cells without quotes, padding and comment; None if a quote is left open."""
    if '"' not in text and "#" not in text and text.isascii():
        if delimiter == " ":
            return text.split()
        cells = text.split(delimiter)
        return [cell.strip() for cell in cells] if " " in text or "\t" in text else cells
    cells = []
    pattern = _cell_pattern(delimiter, comments)
    for match in pattern.finditer(text.strip() if delimiter == " " else text):
        quoted, bare, separator = match.group("quoted", "bare", "separator")
        if quoted is None and bare.startswith('"') and text.count('"', match.start()) % 2:
            return None
        cells.append(bare.strip() if quoted is None else quoted.replace('""', '"'))
        if separator is None:
            break
    return cells[: filled_width(cells)] if match["comment"] and delimiter == " " else cells


@cache
def _cell_pattern(delimiter: str, comments: bool) -> re.Pattern[str]:
    mark = re.escape(delimiter)
    pad, separator = rf"[^\S{mark}]*+", mark
    if delimiter == " ":
        pad, separator = "", rf"(?!{_THOUSANDS_SPACE})\s+"
    # "pump #2", "run #" and #N/A are cells, not comments.
    opening = rf"^\s*#|(?<![^\s\d{mark}])#" + ("" if delimiter == " " else rf"(?![\d{mark}])")
    comment = rf"(?!\s*{SPREADSHEET_ERROR})(?:{opening}).*" if comments else "(?!)"
    return re.compile(
        rf'{pad}(?:"(?P<quoted>(?:[^"]|"")*+)"{pad}|(?P<bare>.*?))'
        rf"(?:(?P<comment>{comment})|(?P<separator>{separator})|\Z)",
        re.DOTALL,
    )
