"""Where results go: the checks before any work is done, and the table and files after it."""

import math
import os
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from torchsa._api.result import Result, findings_of
from torchsa._checks import one_of, optional_module, warn
from torchsa._cli.terminal import show
from torchsa._io.atomic import atomic_write
from torchsa._io.csv_writer import write_rows
from torchsa._io.record import record_beside
from torchsa._io.sources import FilePath
from torchsa._results.findings import Findings
from torchsa._results.measures import PAIR_AXES
from torchsa._results.selection import output_label
from torchsa._views.frames import columns_of, quantities_along

PLOT_FORMATS = (".png", ".svg", ".pdf")


def check(paths: Sequence[FilePath | None], inputs: Sequence[FilePath | None]) -> None:
    """Refuse a destination that cannot be written, is an input, or is named twice."""
    taken = {_identity(path): "an input of this command" for path in inputs if path}
    for stream in map(Path, ("/dev/stdout", "/dev/stderr")):
        if stream.is_file():  # replacing it would lose a log that is appended to
            taken[_identity(stream)] = "where the messages go"
    for path in (path for path in paths if path is not None):
        if use := taken.get(_identity(path)):
            raise ValueError(f"{path} is also {use}. Choose another name to write to.")
        taken[_identity(path)] = "another of this command's files"
        if os.path.isdir(path) or os.path.basename(path) in ("", "-"):
            raise ValueError(f"Cannot write to {os.fspath(path)!r}: give the name of a file.")
        try:
            _try_writing(Path(path))
        except OSError as error:
            missing = isinstance(error, FileNotFoundError)
            cause = "its folder does not exist" if missing else error.strerror
            raise ValueError(f"Cannot write to {path}: {cause}.") from None


def check_results(
    args: Namespace, inputs: Sequence[FilePath | None], checkpoint: str | None = None
) -> None:
    """Refuse what would stop `deliver` from writing the files that were asked for."""
    paths = [args.result, args.csv, args.plot]
    check([*paths, checkpoint], inputs)
    for path in filter(None, paths):
        if os.path.exists(path) and os.path.exists(record_beside(path)):
            raise ValueError(f"{path} holds a design's samples. Choose another name to write to.")
    for flag, path, ending in (("-o", args.result, ".json"), ("--csv", args.csv, ".csv")):
        if path and Path(path).suffix.lower() in {".json", ".csv", ".xlsx", *PLOT_FORMATS} - {
            ending
        }:
            raise ValueError(f"{flag} writes a {ending} file, so {path} would be misnamed.")
    if args.plot:
        one_of("The ending of --plot", Path(args.plot).suffix.lower(), PLOT_FORMATS)
        optional_module("matplotlib", "plot")


def deliver(result: Result, args: Namespace) -> None:
    """Write the files and print the table. Neither is lost if the other fails."""
    try:
        if args.result:
            result.save(args.result)
        if args.csv:
            _write_csv(findings_of(result), args.csv)
        if args.plot:
            _write_plot(result, args.plot)
    finally:
        show(str(result), sys.stdout)


def _identity(path: FilePath) -> object:
    """What is equal for two names of one file, whether or not it exists yet."""
    if os.path.isfile(path):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return object() if os.path.exists(path) else os.path.normcase(os.path.realpath(path))


def _try_writing(path: Path) -> None:
    if path.is_fifo():  # opening and closing it would end its reader's input
        return
    if path.exists():
        with open(path, "ab", buffering=0) as file:
            file.write(b"")
    if path.is_file() or not path.exists():
        with tempfile.TemporaryFile(dir=path.resolve().parent, buffering=0) as file:
            file.write(b"\0")


def _write_csv(result: Findings, path: str) -> None:
    """A row for each factor and output, then one for each pair if the result has pairs."""
    outputs = range(math.prod(result.output_shape))
    singles, pairs = (
        {
            column: values.reshape(*values.shape[: len(axes)], -1)
            for name in quantities_along(result, *axes)
            for column, values in columns_of(result, name, 0.95).items()
        }
        for axes in (("factor",), PAIR_AXES)
    )
    labels = [*(PAIR_AXES if pairs else ["factor"]), *(["output"] if len(outputs) > 1 else [])]
    header = [*labels, *singles, *pairs]

    def rows() -> Iterator[list[Any]]:
        for size, columns in enumerate([singles, pairs] if pairs else [singles], 1):
            for factors in combinations(range(len(result.names)), size):
                for output in outputs:
                    row = {name: values[*factors, output] for name, values in columns.items()}
                    row |= zip(PAIR_AXES, (result.names[i] for i in factors), strict=False)
                    row["output"] = result.output_names[output] if result.output_names else output
                    yield [row.get(name) for name in header]

    write_rows(path, header, rows())


def _write_plot(result: Result, path: str) -> None:
    # A bare figure needs no display, and leaves pyplot's state alone.
    figure = optional_module("matplotlib.figure", "plot").Figure(layout="constrained")
    has_aggregate = any(name.startswith("aggregate_") for name in result.quantities)
    output = None
    if math.prod(result.output_shape) > 1 and not has_aggregate:
        output = (0,) * len(result.output_shape)
        warn(f"The plot shows only the first output ({output_label(findings_of(result), 0)}).")
    result.plot(ax=figure.subplots(), output=output)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix.lower()[1:], dpi=150)
