"""Reading a table of existing runs: which columns are factors, and of what kind."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsa._checks import warn
from torchsa._io.run_ids import is_run_id_name
from torchsa._io.sources import FilePath, located
from torchsa._io.spelled import spelled_scale
from torchsa._io.summaries import ends_with_sums
from torchsa._io.tables import Table, read_table


class ExistingRuns(NamedTuple):
    x: np.ndarray  # [rows, factors], of objects if some are labels
    names: list[str]
    categorical: list[str]
    y: np.ndarray  # [rows, outputs]
    output_names: list[str]
    notes: list[str]  # on the columns that were left out or converted


def read_runs(path: FilePath, outputs: Sequence[str], **options: Any) -> ExistingRuns:
    """Read a table with a header and the named outputs. The options are those of `read_table`."""
    table = read_table(path, categories=True, **options)
    names = table.names or []
    with located(path):
        if ends_with_sums(table.values):
            raise ValueError(
                f"line {table.lines[-1]} holds the sums of the rows above, and is not a run. "
                "Remove the row."
            )
        chosen = list(dict.fromkeys(table.column(name) for name in outputs))
        y, notes = table.numbers(chosen)
        factors = []
        for i in (i for i in range(len(names)) if i not in chosen):
            if reason := _reason_to_leave_out(table, i):
                notes.append(f"Column {table.title(i)} {reason}")
            elif not names[i]:
                raise ValueError(f"column {i + 1} has no name. Name it in the header.")
            else:
                factors.append(i)
        if not factors:
            raise ValueError("no column is left to be a factor. Add the inputs of each run.")
        has_text = not table.labels.keys().isdisjoint(factors)
        x, categorical = table.values[:, factors].astype(object if has_text else float), []
        for place, i in enumerate(factors):
            if pair := table.merged.get(i):
                warn(
                    f"{path}: {pair[0]!r} and {pair[1]!r} in column {table.title(i)} are read as "
                    "the same number. If they are labels, start each with a letter or '."
                )
            if labels := table.labels.get(i):
                with located(f"column {table.title(i)}"):
                    scale = spelled_scale(labels, len(x), table.decimal)
                if scale:
                    x[:, place] = table.decoded(i, scale.values)
                    notes.append(f"Column {table.title(i)} is read as {scale.kind}.")
                else:
                    x[:, place] = table.decoded(i, labels, None)
                    categorical.append(names[i])
    factor_names, output_names = ([names[i] for i in some] for some in (factors, chosen))
    return ExistingRuns(x, factor_names, categorical, y, output_names, notes)


def _reason_to_leave_out(table: Table, column: int) -> str | None:
    assert table.names is not None
    name, values = table.names[column], table.values[:, column]
    values = values[~np.isnan(values)]
    is_whole = bool((values.round() == values).all())  # as the codes of text are
    # A factor may have such a name too, as an inner diameter "ID" has, but its values repeat.
    if is_run_id_name(name) and is_whole and len(np.unique(values)) == len(values):
        return "numbers the runs, and is left out. If it is a factor, rename it."
    if column == 0 and name in ("", "Unnamed: 0") and is_whole:
        return "names the rows, and is left out. If it is a factor, give it a name."
    if table.is_one_text(column):
        return "holds one text, and is left out."
    return None
