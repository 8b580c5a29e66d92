"""Samples files: writing one with its record, and checking that one holds a design's rows."""

import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import torch

from torchsa._api.design import Design, plan_of
from torchsa._api.problem import Problem
from torchsa._checks import one_of
from torchsa._devices import HOST
from torchsa._io.atomic import atomic_write
from torchsa._io.csv_writer import number_text, write_numbers
from torchsa._io.record import Record, read_record, record_beside, record_text
from torchsa._io.sources import FilePath
from torchsa._io.tables import Table
from torchsa._methods.registry import designs

COARSEST_ROUNDING = 0.01  # of a factor's range
SINGLE_PRECISION = 1e-6  # a few steps of float32


def write(design: Design, path: str, force: bool) -> None:
    """Write the design's rows and its record, both or neither."""
    record, text = record_beside(path), _record_text(design)
    if path.lower().endswith((".xlsx", ".xls")) or (
        os.path.exists(path) and not os.path.isfile(path)
    ):
        raise ValueError(f"{path}: samples go in a text file, such as x.csv, beside their record.")
    if not force:
        _refuse_to_replace(design, path, record, text)
    _require_space(design, path)
    with atomic_write(record) as file:
        file.write(text)
        file.flush()  # a full disk shows now, while the old pair is whole
        write_numbers(path, design.problem.names, _chunks(design))
        record.resolve().unlink(missing_ok=True)  # no record is better than the wrong one


def read_design(path: FilePath) -> Design:
    """The design that a record describes."""

    def build(record: Record) -> Design:
        kind = designs()[one_of("the method", record.method, designs())]
        return kind(Problem(record.factors), n=record.n, seed=record.seed, **record.settings)

    # Advice on the choice of n comes too late once the runs are made.
    with warnings.catch_warnings(action="ignore"):
        return read_record(path, build)


def is_as_written(design: Design, path: str) -> bool:
    """Whether the file has the very bytes that `write` gives it. This holds no rows in memory."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        parts = number_text(design.problem.names, _chunks(design))
        return all(file.read(len(part)) == part for part in parts) and not file.read(1)


def factor_columns(problem: Problem, table: Table) -> np.ndarray:
    """The factors' values: by name where the header allows, else in order, after any row count."""
    values, place = table.values, {name: i for i, name in enumerate(table.names or [])}
    if place.keys() >= set(problem.names):
        return values[:, [place[name] for name in problem.names]]
    if values.shape[1] == len(problem) + 1 and (np.diff(values[:, 0]) == 1).all():
        return values[:, 1:]
    if values.shape[1] != len(problem):
        raise ValueError(
            f"the file has {values.shape[1]:,} columns, but there are {len(problem):,} factors. "
            "Give the samples first and the outputs second."
        )
    return values


def check_rows(design: Design, x: np.ndarray, lines: np.ndarray | None = None) -> None:
    """Refuse `x` unless it holds the design's rows, in order, exactly or rounded."""
    if len(x) != design.evaluations:
        raise ValueError(
            f"the file has {len(x):,} rows, but its design has {design.evaluations:,}. Give the "
            "file that `torchsa sample` wrote, with failed runs left in."
        )
    spread = np.ptp(np.nan_to_num(x, posinf=0, neginf=0), axis=0)
    spread, start = np.where(spread > 0, spread, np.abs(x[0])), 0
    for exact in _chunks(design):
        found = x[start : start + len(exact)]
        wrong = ~_is_rounded(found, exact, spread)
        if wrong.any():
            row, column = divmod(int(wrong.argmax()), x.shape[1])
            place = f"run {start + row + 1:,}" if lines is None else f"line {lines[start + row]}"
            raise ValueError(
                f"{place}: {design.problem.names[column]!r} is {found[row, column]:.12g}, but the "
                f"design has {exact[row, column]:.12g}. The rows are reordered, changed, too "
                "coarsely rounded or from another design. Give them as `torchsa sample` wrote "
                "them; outputs in another order need a run id column."
            )
        start += len(exact)


def _is_rounded(found: np.ndarray, exact: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Where a value is near the exact one, and has no digits past the first that differs."""
    with np.errstate(all="ignore"):
        error = np.abs(found - exact)
        excess = error - SINGLE_PRECISION * np.abs(exact) - 1e-9 * spread
        digits = found / 10 ** np.ceil(np.log10(excess))
        is_cut = np.abs(digits - digits.round()) <= SINGLE_PRECISION * np.abs(digits)
        return (error <= COARSEST_ROUNDING * spread) & ((excess <= 0) | is_cut)


def _record_text(design: Design) -> bytes:
    plan = plan_of(design)
    return record_text(Record(plan.method.name, plan.factors, plan.n, plan.seed, plan.settings))


def _chunks(design: Design) -> Iterator[np.ndarray]:
    return (chunk.numpy() for chunk in plan_of(design).chunks(HOST, torch.float64))


def _refuse_to_replace(design: Design, path: str, record: Path, text: bytes) -> None:
    remedy = "Runs may depend on it: choose another name with -o, or pass --force to replace it."
    if os.path.exists(path) and os.path.getsize(path):
        if is_as_written(design, path):
            return
        raise ValueError(f"{path} exists, and differs from this design. {remedy}")
    if record.exists():  # its samples may be away, where the model runs
        with suppress(ValueError):
            if _record_text(read_design(record)) == text:
                return
        raise ValueError(f"{record} is the record of another design. {remedy}")


def _require_space(design: Design, path: str) -> None:
    _, rows = islice(number_text(design.problem.names, _chunks(design)), 2)
    size = design.evaluations * len(rows) / rows.count(b"\n")
    free = shutil.disk_usage(Path(path).resolve().parent).free
    if size > free:
        raise ValueError(
            f"{path}: {design.evaluations:,} rows take about {size / 2**20:,.0f} MiB, and the "
            f"disk has {free / 2**20:,.0f} MiB free. Lower -n, or choose another place."
        )
