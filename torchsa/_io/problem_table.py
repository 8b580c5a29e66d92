"""A problem from the rows of a table with a header, or of SALib's parameter file."""

import re
from typing import Any, NamedTuple

from torchsa._checks import listing
from torchsa._inputs.factors import Factors
from torchsa._io.cells import (
    NumberReader,
    is_missing,
    is_number,
    is_word,
    keyword,
    look_alikes,
    unescaped,
)
from torchsa._io.comments import CUT, cut_column, remark_on_left_out
from torchsa._io.problem_fields import FAMILIES, MEANINGS, distribution_of, meanings_of
from torchsa._io.rows import Sheet, filled_width
from torchsa._io.salib import CONVENTIONS, groups_from_labels, salib_distribution
from torchsa._io.sources import Remarks, Row, located
from torchsa._io.summaries import is_summary_label
from torchsa._io.units import is_unit

_SALIB_COLUMNS = ["name", "low", "high", "group", "distribution"]
# What people write after a range, and the distribution that SALib's file wants for it.
_SCALES = dict.fromkeys(("log", "ln", "log10", "log2", "logarithmic", "logscale"), "logunif")
_KINDS = "lin linear real float double continuous discrete bool boolean gauss".split()


class _FourthCell(NamedTuple):
    """What follows a range in a row that has no header and no distribution."""

    line: int
    text: str
    low: float
    high: float


def problem_from_sheet(sheet: Sheet) -> Factors:
    lines, numbers = [_with_whole_name(row) for row in sheet.rows], sheet.numbers
    columns, rows = _columns([row for row in lines if any(row.cells)], sheet.remarks)
    _remark_on_comments(lines, columns or _SALIB_COLUMNS, sheet)
    if not rows:
        raise ValueError("the file holds no factors. Write one `name low high` row for each.")
    factors, labels, unexplained = {}, [], []
    for line, cells, _ in rows:
        fields = _fields(line, cells, columns, numbers)
        name, group = unescaped(fields.pop("name", "")), unescaped(fields.pop("group", ""))
        dist = fields.get("distribution", "unif")
        with located(f"line {line}, factor {name!r}"):
            if not name or name in factors:
                raise ValueError("give each factor a name of its own.")
            if "distribution" not in fields and is_number(group) and not group.isdigit():
                raise ValueError(
                    f"{group!r} is in the group column, but seems to be a parameter. Name it in a "
                    "header, such as `name low high nominal`. If it is a group, give the "
                    "distribution too: unif."
                )
            is_family = keyword(group) in (*FAMILIES, *_SCALES) and group != name
            if "distribution" not in fields and is_family:
                raise ValueError(
                    f"{group!r} is in the group column, but seems to describe the distribution. "
                    f"Write the row as `name low high NA {_SCALES.get(keyword(group), group)}`, or "
                    "use a table with a header. If it is a group, give the distribution too: unif."
                )
            if columns is None or (columns == _SALIB_COLUMNS and dist.lower() in CONVENTIONS):
                bounds = [fields[key] for key in ("low", "high") if key in fields]
                factors[name] = salib_distribution(dist, bounds)
            else:
                factors[name] = distribution_of(fields)
        labels.append((name, group))
        if columns is None and group not in ("", name) and "distribution" not in fields:
            unexplained.append(_FourthCell(line, group, fields["low"], fields["high"]))
    numbers.finish()
    # A mean is a plausible factor, and a summary takes two rows.
    if len(rows) > 2 and is_summary_label(name) and keyword(name) != "mean":
        remark = "{!r} is read as a factor. If it is a summary, remove it; if not, move it up."
        sheet.remarks.add(line, remark, name)
    _remark_on_groups(unexplained, sheet.remarks)
    for pair in look_alikes(group for name, group in labels if group != name):
        sheet.remarks.add(None, "{!r} and {!r} count as two groups.", *pair)
    return Factors(factors, groups_from_labels(labels))


def _with_whole_name(row: Row) -> Row:
    """The row with a first cell such as `mix #A` kept whole, if numbers follow it."""
    if row.uncut and len(row.cells) == 1 and row.cells[0] and any(map(is_number, row.uncut[1:])):
        return row if row.uncut[0] == row.cells[0] else Row(row.line, row.uncut)
    return row


def _remark_on_comments(rows: list[Row], columns: list[str], sheet: Sheet) -> None:
    """Say where a # has taken away a whole factor, or the end of a group's name."""
    for row in rows:
        if not row.uncut:
            continue
        column = cut_column(row)
        if not any(row.cells):
            cells = [cell for cell in row.uncut[1 : len(columns)] if cell]
            is_factor = sum(map(is_number, cells[:3])) >= 2
            if is_factor and (sheet.delimiter != " " or not any(map(is_word, cells[:2]))):
                remark_on_left_out(row, sheet.remarks)
        elif columns[column : column + 1] == ["group"] and sheet.delimiter != " ":
            group = row.uncut[column]
            if re.search(r"\S\s+#\S", group):
                sheet.remarks.add(row.line, CUT, group)


def _remark_on_groups(cells: list[_FourthCell], remarks: Remarks) -> None:
    """Say what the fourth column of a file without a header probably holds, if not groups."""
    texts = [cell.text for cell in cells]
    # Groups are often called A, B, C or g.
    are_letters = all(re.fullmatch("[A-H]|g", text) for text in texts)
    if 2 * sum(map(is_unit, texts)) > len(texts) and not are_letters:
        meant, column = "a unit", "unit"
    elif any(keyword(text) in _KINDS for text in texts):
        meant, column = "a kind of factor", "distribution"
    elif len(set(texts)) == len(texts) > 1 and all(
        text.isdecimal() and low <= int(text) <= high for _, text, low, high in cells
    ):
        meant, column = "a nominal value", "nominal"
    else:
        return
    remarks.add(
        cells[0].line,
        "the fourth column ({}) is read as the factor's group, but looks like {}. If so, add the "
        "header `name low high {}`; if not, `name low high group`.",
        *(listing(dict.fromkeys(texts)), meant, column),
    )


def _columns(rows: list[Row], remarks: Remarks) -> tuple[list[str] | None, list[Row]]:
    """The header's meanings (None without a header) and the rows below it."""
    if len(rows) > 1 and (indexed := _pandas_index_columns(rows, remarks)) is not None:
        return None, [Row(line, cells[indexed:]) for line, cells, _ in rows[1:]]
    for i, (line, cells, _) in enumerate(rows[:20]):
        known = {MEANINGS.get(keyword(cell)) for cell in cells} - {None}
        if len(known) > 1 and not any(map(is_number, cells)):
            # Rows with a name and numbers are factors, never a title.
            if any(len(row) > 2 and all(map(is_number, row[1:3])) for _, row, _ in rows[:i]):
                break
            with located(f"line {line}"):
                columns = meanings_of(cells[: filled_width(cells)])
                if "name" not in columns and columns[0]:
                    raise ValueError("the header needs a column called 'name'.")
            if "name" not in columns:  # pandas leaves its index unnamed
                columns[0] = "name"
            return columns, rows[i + 1 :]
    return None, rows


def _pandas_index_columns(rows: list[Row], remarks: Remarks) -> int | None:
    """If the first row is a header such as `name,0,1`, how many columns precede the names."""
    line, (first, *others), _ = rows[0]
    others = others[: filled_width(others)]
    counted = [str(i) for i in range(len(others) + 1)]
    if len(others) < 2:
        return None
    if [first, *others] == counted and is_word(rows[1].cells[0]):
        return 0
    if others != counted[:-1]:
        return None
    if not first:
        return int(len(others) > 2 and any(map(is_word, rows[1].cells[1:2])))
    if MEANINGS.get(keyword(first)) != "name":
        return None
    if keyword(first) in ("input", "factor"):  # plausible as a factor's own name
        remarks.add(line, "{!r} is read as a factor. If the row is a header, remove it.", first)
        return None
    if "name" not in keyword(first):
        remarks.add(line, "{!r} is read as a header. If it is a factor, rename it.", first)
    return 0


def _fields(
    line: int, cells: list[str], columns: list[str] | None, numbers: NumberReader
) -> dict[str, Any]:
    """A row's filled cells by their meaning, with the parameters as numbers."""
    if columns is None:
        filled = [i for i, cell in enumerate(cells) if cell]
        if len(filled) < 3 or not cells[0] or is_word(cells[filled[1]]):
            raise ValueError(
                f"line {line}: expected a name and two numbers, or a header such as "
                f"`name low high`, not {listing(cells)}. Put a name with spaces in quotes, and "
                "start a line of notes with #."
            )
        cells = [cells[i] for i in filled[:3]] + cells[filled[2] + 1 :]  # tabs may align columns
        columns = _SALIB_COLUMNS
    fields: dict[str, Any] = {}
    for i, cell in enumerate(cells):
        key = columns[i] if i < len(columns) else ""
        if key == "note" or not cell or (key != "name" and is_missing(cell)):
            continue
        if not key and (i > 0 or not cell.isdigit()):  # a first column may number the rows
            raise ValueError(
                f"line {line}: {cell!r} is in column {i + 1}, which has no name. Remove it, or "
                "name every column in a header."
            )
        if key in ("name", "group", "distribution"):
            fields[key] = cell
        elif key in ("values", "probabilities"):
            items = cell.strip("[]() ")
            parts = re.split(r"\s*[;|]\s*|,?\s+" if re.search(r"[;|\s]", items) else ",", items)
            fields[key] = [_number(part, line, key, numbers) for part in parts]
        elif key:
            fields[key] = _number(cell, line, key, numbers)
    return fields


def _number(cell: str, line: int, key: str, numbers: NumberReader) -> float:
    value = numbers.read(cell, line)
    if value is None:
        raise ValueError(f"line {line}: {key} must be a plain number, not {cell!r}.")
    return value
