"""Telling a `#` that starts a comment from one in a label, by the shape of the table."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from torchsa._io.cells import is_missing, is_number, is_word
from torchsa._io.rows import filled_width
from torchsa._io.sources import Remarks, Row

KEPT = "{!r} is read as a label. If the # starts a comment, put a space after it."
CUT = "{!r} is read only up to the #. If that belongs to the label, put the label in quotes."


def settled_cells(row: Row, holds_text: Sequence[bool], remarks: Remarks) -> list[str]:
    """The row's cells, with a `#` as part of a label where the table has a label in that place.

    Where the other reading would fit the table too, the choice is remarked on.
    """
    uncut, width = row.uncut, len(holds_text)
    if uncut is None or not filled_width(uncut) <= width <= len(uncut):
        return row.cells
    column = cut_column(row)
    others = [cell for i, cell in enumerate(uncut[:width]) if i != column and not holds_text[i]]
    if column >= width or any(map(is_word, others)):
        return row.cells
    label, is_whole_line = uncut[column], not any(row.cells)
    before, after = label.split("#", 1) if "#" in label else (label, "")
    is_label = holds_text[column] and not (before and is_missing(before.strip()))
    reads_as_note = re.match(r"[\s#]", after) and (is_whole_line or column == width - 1)
    if is_label and not reads_as_note:
        if not after[:1].isdigit():
            remarks.add(row.line, KEPT, label)
        return uncut
    if not is_whole_line:
        if is_label:
            remarks.add(row.line, CUT, label)
    elif is_number(after.strip()) or (is_label and any(map(is_number, others))):
        remark_on_left_out(row, remarks)
    return row.cells


def remark_on_left_out(row: Row, remarks: Remarks) -> None:
    """Say that a comment has the shape of a row, unless `##` shows that it is meant."""
    if row.uncut and not row.uncut[0].startswith("##"):
        remarks.add(
            row.line,
            "the row that starts with {!r} is left out as a comment. Put that cell in quotes to "
            "keep the row, or start it with ## to leave it out without this warning.",
            row.uncut[0],
        )


def cut_column(row: Row) -> int:
    """The position of the cell in which the row's comment starts."""
    pairs = zip_longest(row.cells, row.uncut or [], fillvalue="")
    return next((i for i, (cell, uncut) in enumerate(pairs) if cell != uncut), len(row.cells))
