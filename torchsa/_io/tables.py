"""Reading tables of numbers: samples, model outputs and existing runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchsa._checks import listing, suggestion
from torchsa._io.cells import is_missing, is_word, keyword, unescaped
from torchsa._io.rows import filled_width, open_sheet, peek
from torchsa._io.sources import FilePath, Row, located
from torchsa._io.table_body import Body
from torchsa._wording import option

RUN_ID_NAMES = ("run", "runid", "id", "runno", "runnumber", "sampleid", "row", "index", "unnamed0")


@dataclass(frozen=True, eq=False)
class Table:
    """The contents of a file of numbers.

    Attributes:
        names: The header's names, or None without a header. An unnamed column has the name "".
        values: float64 `[rows, columns]`, NaN where a value is missing.
        lines: `[rows]`, each row's line in the file (or row in the sheet), counted from 1.
        labels: For each text column, by position, its sorted labels. The column's values are
            positions in that list.
    """

    names: list[str] | None
    values: np.ndarray
    lines: np.ndarray
    labels: dict[int, list[str]] = field(default_factory=dict)

    def column(self, name: str) -> int:
        """The position of the column called `name`; letter case matters only to break a tie."""
        if self.names is None:
            raise ValueError(f"There is no column {name!r}: add a header that names the columns.")
        if name in self.names:
            return self.names.index(name)
        found = [n for n in self.names if n.casefold() == name.strip().casefold()]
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
        head, source = peek(sheet.rows, lambda row: any(row[1]), count=40)
        if not head:
            raise ValueError("the file holds no numbers.")
        header_line, names = _find_header(head, spaced=sheet.delimiter == " ")
        width = len(names) if names else max(filled_width(cells) for _, cells in head)
        ignored = [Table(names, np.empty(0), np.empty(0)).column(name) for name in ignore]
        names = names and ["" if i in ignored else name for i, name in enumerate(names)]
        body = Body(width, sheet.numbers, categories, ignored)
        body.read(row for row in source if row[0] > header_line)
        values, lines, labels = body.finish(rows)
    if names and "" in names:  # a margin, a gap between columns, or an ignored one
        kept = [i for i, name in enumerate(names) if name or not np.isnan(values[:, i]).all()]
        labels = {kept.index(i): texts for i, texts in labels.items()}
        names, values = [names[i] for i in kept], values[:, kept]
    return Table(names, values, lines, labels)


def read_outputs(
    path: FilePath, rows: int, *, decimal: str | None = None, delimiter: str | None = None
) -> tuple[np.ndarray, list[str] | None]:
    """Read the outputs of a design of `rows` rows. The options are those of `read_table`.

    A run id column, counted from 0 or from 1, puts the rows back in order and is left out. It has
    one of `RUN_ID_NAMES`, or is the first column: unnamed in a header, or counting the rows.

    Returns:
        float64 values `[rows, outputs]`, NaN for failed runs, and the outputs' names or None.
    """
    table = read_table(path, decimal=decimal, delimiter=delimiter, rows=rows)
    values, names = table.values, table.names
    with located(path):
        if len(values) != rows:
            gaps = _run_id_gaps(table, rows)
            if names is None and len(values) == rows + 1:
                gaps += " If the first row is a header, give it names that are not numbers."
            raise ValueError(
                f"the file has {len(values):,} rows of outputs, but the design has {rows:,}.{gaps} "
                "Give one row for each run, with NaN for a run that failed."
            )
        column = _run_id_column(table)
        if column is None:
            return values, names
        is_named_otherwise = names and names[column] and keyword(names[column]) not in RUN_ID_NAMES
        if names and is_named_otherwise and (np.diff(values[:, column]) < 0).any():
            raise ValueError(
                f"column {names[column]!r} numbers the rows in another order. Name it 'run' to "
                "sort them by it, or move it from the first place if it is an output."
            )
        if gaps := _run_id_gaps(table, rows):
            raise ValueError(
                f"each of the {rows:,} runs must appear once.{gaps} If column {column + 1} is an "
                "output, name it otherwise in a header, and do not put it first."
            )
    values = np.delete(values, column, axis=1)[np.argsort(values[:, column])]
    return values, names and names[:column] + names[column + 1 :]


def _run_id_column(table: Table) -> int | None:
    keys = [keyword(name) for name in table.names or []]
    found = [keys.index(name) for name in RUN_ID_NAMES if name in keys]
    first = table.values[:, 0]
    if table.values.shape[1] == 1:
        return None
    if found or (table.names and not table.names[0]):
        return found[0] if found else 0
    # Nearly every id is enough, so that a repeated one is reported rather than taken as an output.
    is_count = np.isin(np.arange(len(first) + 1), first).sum() >= max(3, 0.9 * len(first))
    return 0 if is_count else None


def _run_id_gaps(table: Table, rows: int) -> str:
    """Sentences on the run ids that are out of range, repeated or missing; nothing if none is."""
    column = _run_id_column(table)
    if column is None:
        return ""
    ids = table.values[:, column]
    expected = np.arange(rows) + (0 if (ids == 0).any() else 1)
    repeated = np.ones(len(ids), dtype=bool)
    repeated[np.unique(ids, return_index=True)[1]] = False
    faults = {
        f"is not a whole number from {expected[0]} to {expected[-1]}": ~np.isin(ids, expected),
        "is repeated": repeated,
    }
    text = "".join(
        f" The run id {ids[wrong][0]:.15g} on line {table.lines[wrong][0]} {fault}."
        for fault, wrong in faults.items()
        if wrong.any()
    )
    missing = expected[~np.isin(expected, ids)].tolist()
    return text + (f" Missing run ids: {listing(missing)}." if missing else "")


def _find_header(head: list[Row], spaced: bool) -> tuple[int, list[str] | None]:
    """The header's line and names, or 0 and None. What stands above a header is a title."""
    usual = Counter(filled_width(cells) for _, cells in head[len(head) // 2 :]).most_common(1)[0][0]
    above, candidates = [], []
    for line, cells in head:
        cells = cells[: filled_width(cells)]
        fits = len(cells) == usual if spaced else len(cells) >= usual
        words = sum(map(is_word, cells))
        # Numbers are names only beside a run id column, as for time steps or pandas' defaults.
        counted = usual > 1 and cells == ["", *map(str, range(usual - 1))]
        named = words and words + sum(map(is_missing, cells)) == len(cells)
        if fits and (named or counted or keyword(cells[0]) in RUN_ID_NAMES):
            candidates.append((line, cells))
        elif fits or not words:
            break
        above.append((line, cells))
    if not above:
        return 0, None
    if not candidates:
        raise ValueError(
            f"line {above[-1][0]}: {listing(above[-1][1])} does not name the {usual:,} columns "
            "below it. Give each column one name, in quotes if it has spaces, start a title "
            f"with #, or set {option('delimiter')}."
        )
    # A title is as wide as a header only by chance; otherwise a second row of text is a fault.
    line, cells = candidates[0]
    is_prose = spaced or (usual == 1 and " " in cells[0])
    if len(candidates) > 1 and (is_prose or line + 1 not in dict(head)):
        line, cells = candidates[1]
    names = [unescaped(cell) for cell in cells]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"line {line}: two columns are called {twice[0]!r}. Rename one.")
    return line, names
