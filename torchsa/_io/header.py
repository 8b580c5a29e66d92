"""Finding a table's header among titles, units and comments, and which columns hold text."""

import re
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from torchsa._checks import listing
from torchsa._io.cells import is_missing, is_number, is_word, unescaped
from torchsa._io.rows import Sheet, filled_width
from torchsa._io.run_ids import is_run_id_name
from torchsa._io.sources import Remarks, Row
from torchsa._io.spelled import is_spelled
from torchsa._io.units import is_unit
from torchsa._wording import option

MOST_TITLE_ROWS = 20
SIGN_DROPPED = (
    "the name {!r} is read as {!r}. Put it in quotes to keep the #, or else a space after the #."
)


class Header(NamedTuple):
    """What the first rows show of a table."""

    names: list[str] | None
    last_line: int  # the runs start below it
    first_runs: list[Row]
    width: int
    is_commented: bool = False

    @property
    def has_dashes_below(self) -> bool:
        """Whether the first row has nothing but dashes, which stand for no unit or no value."""
        return bool(self.names and self.first_runs) and set(self.first_runs[0].cells) <= {"-", ""}


def find_header(head: list[Row], sheet: Sheet) -> Header:
    """The header of the table whose first rows, with its comments, are `head`."""
    rows = [row for row in head if any(row.cells)]
    if len(rows) < 2 and not any(is_number(cell) for row in rows for cell in row.cells):
        rows = [Row(row.line, row.uncut or row.cells) for row in head if _could_be_run(row)]
    if not rows:
        raise ValueError("the file holds no numbers.")
    widths = Counter(map(_width, rows[len(rows) // 2 :]))
    header = _named_row(rows, widths.most_common(1)[0][0], sheet)
    is_commented = header is None
    if header is None:
        width = max(filled_width(row.cells) for row in rows)
        above = [row for row in head if row.line < rows[0].line and not _is_marked_run(row)]
        header = _commented_row(above, width, sheet.remarks)
        if header is None:
            return Header(None, 0, rows, width)
    names = [unescaped(cell) for cell in header.cells]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"line {header.line}: two columns are called {twice[0]!r}. Rename one.")
    last_line = header.line
    runs = [row for row in rows if row.line > header.line and row.cells != header.cells]
    if len(runs) > 1 and _gives_units(runs[0].cells, runs[1:]):
        units, *runs = runs
        last_line = units.line
        sheet.remarks.add(last_line, "{} are taken for units, and left out.", listing(units.cells))
    return Header(names, last_line, runs, len(names), is_commented)


def _width(row: Row) -> int:
    """A run's width. A # that would cut off all of its numbers belongs to a label."""
    is_cut_short = _is_marked_run(row) and not any(map(is_number, row.cells))
    return filled_width(row.uncut if row.uncut and is_cut_short else row.cells)


def _is_marked_run(row: Row) -> bool:
    return any(map(is_number, (row.uncut or [])[1:]))


def _could_be_run(row: Row) -> bool:
    return any(row.cells) or not re.match(r"#[\s#]", (row.uncut or [""])[0])


def text_columns(rows: list[Row], width: int, if_empty: bool = False) -> list[bool]:
    """For each column, whether it has a word in these rows."""
    columns = ({row.cells[i] for row in rows if i < len(row.cells)} for i in range(width))
    return [_has_word(cells) if any(cells) else if_empty for cells in columns]


def _has_word(cells: set[str]) -> bool:
    with suppress(ValueError):
        list(map(float, cells))  # much quicker, for a table of thousands of columns
        return False
    return any(map(is_word, cells))


def _named_row(rows: list[Row], usual: int, sheet: Sheet) -> Row | None:
    """The row that names the columns, of which most rows fill `usual`. Those above are a title."""
    is_spaced = sheet.delimiter == " "
    above: list[Row] = []
    candidates: list[Row] = []
    for row in rows:
        cells = _as_names(row, usual, is_spaced)
        fits = len(cells) == usual if is_spaced else len(cells) >= usual
        if fits and _are_names(cells, usual, rows[-1]):
            candidates.append(Row(row.line, cells))
        elif fits or not any(map(is_word, cells)):
            break
        above.append(row)
    if not above:
        return None
    if started := _below_preamble(rows, usual, sheet):
        return started
    if not candidates:
        return _beside_row_names(above[-1], rows[len(above) :], usual, sheet)
    # A title is as wide as a header only by chance; otherwise a second row of text is a fault.
    first, second = candidates[0], candidates[:2][-1]
    is_prose = is_spaced or (usual == 1 and " " in first.cells[0])
    is_set_off = all(row.line != first.line + 1 for row in rows)
    are_units = (
        second is not first and not is_set_off and _gives_units(second.cells, rows[len(above) :])
    )
    is_header = all(map(is_word, second.cells[1:])) and not are_units
    if second is first or not is_header or not (is_prose or is_set_off):
        return first
    if not is_set_off:
        sheet.remarks.add(first.line, "{!r} is taken for a title.", " ".join(first.cells))
    return second


def _as_names(row: Row, usual: int, is_spaced: bool) -> list[str]:
    """A row's filled cells, with a name such as `#cores` kept if the row is short without it."""
    cells = row.cells[: filled_width(row.cells)]
    uncut = row.uncut or []
    if filled_width(uncut) == usual and (len(cells) < usual or uncut[usual - 1].endswith("#")):
        return uncut[:usual]
    return cells[1:] if is_spaced and cells[0] == "%" else cells  # Matlab's comment sign


def _are_names(cells: list[str], usual: int, last: Row) -> bool:
    words = [(i, cell) for i, cell in enumerate(cells) if is_word(cell)]
    below = dict(enumerate(last.cells))
    # 5% or a date names a column of plain numbers, and is a value in a column of its like.
    if words and all(is_spelled(cell) and is_spelled(below.get(i, "")) for i, cell in words):
        return False
    has_more_words = len(words) > sum(map(is_word, last.cells)) if words else False
    # Numbers are names only beside a run id column, as for time steps or pandas' defaults.
    return (
        (bool(words) and len(words) + sum(map(is_missing, cells)) == len(cells))
        or (usual > 1 and cells == ["", *map(str, range(usual - 1))])
        or (is_run_id_name(cells[0]) and (not is_word(last.cells[0]) or has_more_words))
    )


def _below_preamble(rows: list[Row], usual: int, sheet: Sheet) -> Row | None:
    """A header of run ids below a title and settings with numbers, as BehaviorSpace writes it."""
    if filled_width(rows[0].cells) >= usual or is_run_id_name(rows[0].cells[0]):
        return None
    for i, row in enumerate(rows[1:MOST_TITLE_ROWS], 1):
        cells = row.cells[: filled_width(row.cells)]
        if len(cells) == usual and is_run_id_name(cells[0]) and all(map(is_word, cells)):
            if not any(is_number(cell) for above in rows[:i] for cell in above.cells):
                return None
            sheet.remarks.add(row.line, "this is the header, and all above it is left out.")
            return Row(row.line, cells)
    return None


def _beside_row_names(row: Row, runs: list[Row], usual: int, sheet: Sheet) -> Row:
    """A header that has no name for the first column, as R's `write.table` leaves it."""
    cells = row.cells[: filled_width(row.cells)]
    firsts = {run.cells[0] for run in runs}
    are_row_names = len(firsts) == len(runs) and all(c.isdigit() or is_word(c) for c in firsts)
    # Between commas, 0,5 may be one number cut in two.
    is_sure = sheet.delimiter != "," or any("." in cell for run in runs for cell in run.cells)
    is_short = len(cells) == usual - 1 and all(map(is_word, cells))
    if is_short and are_row_names and is_sure and not is_run_id_name(cells[0]):
        return Row(row.line, ["", *cells])
    raise ValueError(
        f"line {row.line}: {listing(row.cells)} does not name the {usual:,} columns below it. Give "
        "each column one name, in quotes if it has spaces, start a title with #, or set "
        f"{option('delimiter')}."
    )


def _gives_units(cells: list[str], runs: list[Row]) -> bool:
    """Whether a row holds no number, and mostly units above the columns of numbers."""
    if any(cell != "1" and is_number(cell) for cell in cells):
        return False
    holds_text = text_columns(runs, len(cells))
    above_numbers = [c for c, is_text in zip(cells, holds_text, strict=True) if not is_text]
    words = [cell for cell in above_numbers if is_word(cell)]
    units = [word for word in words if is_unit(word)]
    # A single letter could as well be a name, so it counts only if all the others are units.
    is_mostly = len(units) == len(words) or 2 * sum(len(unit) > 1 for unit in units) >= len(words)
    return bool(words) and is_mostly


def _commented_row(comments: list[Row], width: int, remarks: Remarks) -> Row | None:
    """The comment above the first run, if it has one word for each column, as NumPy writes it."""
    found, first = None, ""
    for row in reversed(comments[-2:]):
        uncut = row.uncut or [""]
        cells = [uncut[0].lstrip("# \t"), *uncut[1:]]
        if len(cells) == 1:  # its separator may differ from that of the numbers
            cells = re.split(r"\s*[,;]\s*|\s+", cells[0])
        cells = cells[: filled_width(cells)]
        cells = cells[1:] if len(cells) == width + 1 and not cells[0] else cells
        names = cells[1:] if cells[:1] == [""] else cells
        if len(cells) != width or not all(is_word(name) or name == "-" for name in names):
            break
        if len(set(cells)) == width:
            found, first = Row(comments[-1].line, cells), uncut[0]
        if not _gives_units(cells, []):
            break
    # In `#cores` the sign may be part of the name. Ids are left out under either name.
    if found and first == f"#{found.cells[0]}" != "#" and not is_run_id_name(first):
        remarks.add(found.line, SIGN_DROPPED, first, found.cells[0])
    return found
