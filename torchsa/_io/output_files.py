"""Reading a simulator's outputs, and matching them with the runs of a design."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa._checks import listing, warn
from torchsa._io.cells import keyword
from torchsa._io.rows import HEAD_ROWS
from torchsa._io.run_ids import ROW_NAMES, RUN_NAMES, counts_rows, numbers_in, places_of
from torchsa._io.sources import FilePath, located
from torchsa._io.spelled import is_spelled
from torchsa._io.tables import Table, read_table


class Outputs(NamedTuple):
    """The outputs in the order of the design's runs."""

    values: np.ndarray  # float64 [runs, outputs], NaN where a run failed or is absent
    names: list[str] | None
    has_ids: bool  # they were matched by run id, rather than by position
    present: np.ndarray  # [runs], whether the file has a row for the run
    notes: list[str]  # on the columns that were left out or converted


def read_outputs(
    path: FilePath,
    runs: int,
    *,
    factors: Sequence[str] = (),
    first_id: int | None = None,
    **options: Any,
) -> Outputs:
    """Read the outputs of a design of `runs` rows.

    Args:
        path: The file.
        runs: The number of the design's rows.
        factors: Their columns, if the file repeats them all, are not taken for run ids.
        first_id: The id that the samples file gave the first run, if it has ids.
        **options: `decimal`, `delimiter` and `ignore`, as for `read_table`.
    """
    table = read_table(path, rows=runs, categories=True, **options)
    with located(path):
        counters = _counters(table, factors if set(factors) <= set(table.names or []) else ())
        column = _id_column(table, counters)
        constant = [i for i in table.labels if table.is_one_text(i)]
        kept = [i for i in range(table.values.shape[1]) if i not in (*counters, *constant)]
        if not kept:
            raise ValueError("no column is left to be an output. Add the model's outputs.")
        values, notes = table.numbers(kept)
        notes += [f"Column {table.title(i)} holds one text, and is left out." for i in constant]
        notes += [
            f"Column {table.title(i)} numbers the {'runs' if i == column else 'rows'}, and is no "
            "output."
            for i in counters
            if _key(table, i) not in RUN_NAMES or i != column
        ]
        present = np.ones(runs, dtype=bool)
        if column is None:
            _require_rows(table, runs)
        else:
            values, present = _in_order(table, values, column, counters[column], runs, first_id)
        if absent := (np.flatnonzero(~present) + 1).tolist():
            warn(f"{path} lacks the runs {listing(absent)} (from 1), which count as failed.")
    # A counter in order may only number the lines of this file.
    has_ids = column is not None and (
        _key(table, column) in RUN_NAMES or not _is_rising(counters[column])
    )
    return Outputs(values, table.names and [table.names[i] for i in kept], has_ids, present, notes)


def _key(table: Table, column: int) -> str | None:
    if not table.names or (not table.names[column] and column > 0):
        return None
    name = table.names[column]
    return keyword(name) or (name if name != "#" else "")


def _is_rising(ids: np.ndarray) -> bool:
    return bool((np.diff(ids) > 0).all())


def _counters(table: Table, factors: Sequence[str]) -> dict[int, np.ndarray]:
    """The columns that number the rows, under any name, and their numbers."""
    values, found = table.values, {}
    if values.shape[1] == 1:
        return {}
    sample = values[:HEAD_ROWS]
    is_whole = (sample.round() == sample).mean(0) > 0.5
    names = table.names or [""] * values.shape[1]
    keys = [None if name in factors else _key(table, i) for i, name in enumerate(names)]
    # A name is enough for one column; another, such as `index`, may be an output.
    named = next((key for key in RUN_NAMES + ROW_NAMES if key in keys), None)
    for column in range(values.shape[1]):
        ids = values[:, column]
        if names[column] in factors:
            continue
        if column in table.labels:
            labels = table.labels[column]
            if is_spelled(labels[0]) or (numbers := numbers_in(labels)) is None:
                continue
            ids = table.decoded(column, numbers)
        is_named = named is not None and keys[column] == named
        if named in ("row", "index") or table.has_commented_names:  # the name may be chance
            is_named = is_named and is_whole[column]
        if is_named or (is_whole[column] and counts_rows(ids)):
            found[column] = ids
    return found


def _id_column(table: Table, counters: dict[int, np.ndarray]) -> int | None:
    """The one of the counters that tells each row's run."""
    keys = {column: _key(table, column) for column in counters}
    for name in RUN_NAMES:
        if named := [column for column, key in keys.items() if key == name]:
            return named[0]
    telling = [i for i in counters if keys[i] not in ROW_NAMES or not _is_rising(counters[i])]
    if len({counters[i].argsort(kind="stable").tobytes() for i in telling}) > 1:
        raise ValueError(
            f"the columns {' and '.join(map(table.title, telling))} number the rows in different "
            "orders. Name the one with the run ids 'run'."
        )
    return next(iter(telling or counters), None)


def _in_order(
    table: Table, values: np.ndarray, column: int, ids: np.ndarray, runs: int, first: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values in the order of their ids, and which runs have a row."""
    present = ~np.isnan(table.values).all(1)  # an empty line has no id
    is_meant = _key(table, column) in RUN_NAMES or not _is_rising(ids)
    try:
        places = places_of(ids[present], runs, table.lines[present], first if is_meant else None)
    except ValueError as error:
        count = f"the file has {len(ids):,} rows of outputs, and " if len(ids) != runs else ""
        raise ValueError(
            f"{count}{error} Give one row for each run, with NaN for a run that failed. If column "
            f"{table.title(column)} holds no run ids, rename it or leave it out."
        ) from None
    ordered = np.full((runs, values.shape[1]), np.nan)
    ordered[places] = values[present]
    return ordered, np.isin(np.arange(runs), places)


def _require_rows(table: Table, runs: int) -> None:
    rows = len(table.values)
    if rows != runs:
        hint = " If the first row is a header, give it names that are not numbers."
        raise ValueError(
            f"the file has {rows:,} rows of outputs, but the design has {runs:,}."
            f"{hint if table.names is None and rows == runs + 1 else ''} "
            "Give one row for each run, with NaN for a run that failed."
        )
