"""Reading tables of numbers: samples, model outputs and existing runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsa._checks import listing, suggestion
from torchsa._io.header import find_header
from torchsa._io.rows import open_sheet, peek_rows
from torchsa._io.sources import FilePath, located
from torchsa._io.spelled import is_spelled, spelled_numbers
from torchsa._io.table_body import Body
from torchsa._wording import option


@dataclass(frozen=True, eq=False)
class Table:
    """The contents of a file of numbers.

    Attributes:
        names: The header's names, or None without a header. An unnamed column has the name "".
        values: float64 `[rows, columns]`, NaN where a value is missing.
        lines: `[rows]`, each row's line in the file (or row in the sheet), counted from 1.
        labels: For each text column, by position, its sorted labels. The column's values are
            positions in that list.
        decimal: The file's decimal mark, if it shows one.
        has_commented_names: The names come from a comment, which may be mere prose.
        merged: For a column with few different cells, by position, two that are the same number.
    """

    names: list[str] | None
    values: np.ndarray
    lines: np.ndarray
    labels: dict[int, list[str]] = field(default_factory=dict)
    decimal: str | None = None
    has_commented_names: bool = False
    merged: dict[int, tuple[str, str]] = field(default_factory=dict)

    def title(self, column: int) -> str:
        """A column's name or else its number, for a message."""
        return repr(self.names[column]) if self.names and self.names[column] else str(column + 1)

    def is_one_text(self, column: int) -> bool:
        """Whether a named column has the same word in every row, as Dakota's `interface` has."""
        labels = self.labels.get(column, [])
        is_filled = not np.isnan(self.values[:, column]).any()
        return bool(self.names) and len(labels) == 1 and is_filled and not is_spelled(labels[0])

    def decoded(self, column: int, meanings: Sequence[Any], missing: Any = np.nan) -> np.ndarray:
        """A text column with each label replaced by its entry in `meanings`."""
        codes = np.nan_to_num(self.values[:, column], nan=len(meanings)).astype(np.int64)
        return np.array([*meanings, missing])[codes]

    def numbers(self, columns: Sequence[int]) -> tuple[np.ndarray, list[str]]:
        """These columns as numbers, and a note on each that spells them, as `True` or `5%` do."""
        values, notes = self.values[:, list(columns)], []
        for place, column in enumerate(columns):
            if column not in self.labels:
                continue
            labels = self.labels[column]
            with located(f"column {self.title(column)}"):
                spelled = spelled_numbers(labels, self.decimal)
            if spelled is None:
                row = int(np.isfinite(values[:, place]).argmax())
                raise ValueError(
                    f"line {self.lines[row]}: column {self.title(column)} holds text, such as "
                    f"{labels[int(values[row, place])][:60]!r}. Give it numbers, or leave it out "
                    f"({option('ignore')})."
                )
            values[:, place] = self.decoded(column, spelled.values)
            notes.append(f"Column {self.title(column)} is read as {spelled.kind}.")
        return values, notes

    def column(self, name: str) -> int:
        """The position of the column called `name`; letter case matters only to break a tie."""
        if self.names is None:
            raise ValueError(f"There is no column {name!r}: add a header that names the columns.")
        if name in self.names:
            return self.names.index(name)
        wanted = name.strip("# ").casefold()  # a commented header has lost its #
        found = [n for n in self.names if n.strip("# ").casefold() == wanted]
        if len(found) != 1:
            raise ValueError(
                f"There is no column {name!r}; choose among {listing(found or self.names, 12)}."
                + suggestion(name, self.names)
            )
        return self.names.index(found[0])


def read_table(
    path: FilePath,
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    rows: int | None = None,
    categories: bool = False,
    ignore: Sequence[str] = (),
) -> Table:
    """Read a delimited text file or a workbook of numbers, with or without a header.

    Args:
        path: The file. A pipe serves too, for text.
        decimal: "." or ",", to settle numbers such as `1,234`.
        delimiter: One of tab, ";", "|", " " (any run of white space) and ","; None detects it.
        rows: How many rows are expected. Empty rows are read as failed runs if that gives this
            count, and are skipped otherwise; the count itself is the caller's to check. Without
            it, an empty row among the values of a one-column file is refused as ambiguous.
        categories: Read text columns as codes, with `Table.labels`, instead of refusing them.
        ignore: Names of columns to leave out, whatever their cells hold.

    Raises:
        ValueError: With the file, the line, the cause and the remedy.
        OSError: If the file cannot be opened.
    """
    with located(path):
        sheet = open_sheet(path, decimal, delimiter)
        head, source = peek_rows(sheet.rows)
        header = find_header(head, sheet)
        names = header.names
        ignored = [Table(names, np.empty(0), np.empty(0)).column(name) for name in ignore]
        body = Body(header, sheet, categories, ignored)
        body.read(row for row in source if row.line > header.last_line)
        values, lines, labels = body.finish(rows)
    sheet.remarks.tell(path)
    merged = body.spellings.merged()
    names = names and ["" if i in ignored else name for i, name in enumerate(names)]
    if names and "" in names:  # a margin, a gap between columns, or an ignored one
        kept = [i for i, name in enumerate(names) if name or not np.isnan(values[:, i]).all()]
        labels = {kept.index(i): texts for i, texts in labels.items()}
        merged = {kept.index(i): pair for i, pair in merged.items()}
        names, values = [names[i] for i in kept], values[:, kept]
    return Table(names, values, lines, labels, sheet.numbers.mark, header.is_commented, merged)
