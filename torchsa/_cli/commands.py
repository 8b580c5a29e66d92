"""The four commands, each from its arguments to its files."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchsa._api.design import Design, plan_of
from torchsa._api.problem import Problem
from torchsa._checks import listing
from torchsa._cli import destinations, models, samples
from torchsa._cli.arguments import given, method_options
from torchsa._cli.terminal import show
from torchsa._io.cells import keyword
from torchsa._io.problem_files import read_problem
from torchsa._io.record import record_beside
from torchsa._io.sources import located
from torchsa._io.tables import RUN_ID_NAMES, read_outputs, read_table
from torchsa._methods.given.from_data import from_data
from torchsa._methods.registry import designs, entries
from torchsa._methods.sobol.design import SobolDesign
from torchsa._methods.sobol.settings import PARTS


def sample(args: Namespace) -> None:
    options = method_options(args, args.method) | given(args, "n", "seed")
    record = record_beside(args.samples)
    destinations.check([args.samples, record], inputs=[args.problem])
    design = designs()[args.method](_read_problem(args.problem, **_format(args)), **options)
    samples.write(design, args.samples, args.force)
    show(
        f"{args.samples} holds {design.evaluations:,} runs ({args.method}, n={design.n}, "
        f"seed={design.seed}). Keep {record} beside it.",
        sys.stdout,
    )


def analyze(args: Namespace) -> None:
    record = args.record or record_beside(args.samples)
    destinations.check_results(args, [args.samples, args.outputs, record, args.problem])
    os.stat(args.samples)  # a mistyped name is not a missing record
    design: Any
    if args.record or os.path.exists(record):
        design = samples.read_design(record)
        if args.problem and _read_unaided(_read_problem, args.problem, args) != design.problem:
            raise ValueError(f"{args.problem} is not the problem in {record}. Leave out --problem.")
        if not samples.is_as_written(design, args.samples):
            table = _read_unaided(read_table, args.samples, args)
            with located(args.samples):
                samples.check_rows(
                    design, samples.factor_columns(design.problem, table), table.lines
                )
    elif args.problem:
        design = _recovered(args)
    else:
        raise ValueError(
            f"{args.samples} has no record {record} beside it. Name the record with --record, "
            "or, for Sobol' samples from elsewhere, the factors with --problem."
        )
    options = method_options(args, plan_of(design).method.name) | given(args, "on_invalid")
    y, names = _outputs(design, args)
    destinations.deliver(design.analyze(_squeezed(y), output_names=names, **options), args)


def run(args: Namespace) -> None:
    options = method_options(args, args.method)
    options |= given(args, "n", "seed", "device", "batch_size", "on_invalid")
    path, name = models.split(args.model)
    destinations.check_results(args, [args.problem, path], args.checkpoint)
    problem = _read_problem(args.problem, **_format(args))
    dtype = getattr(torch, args.dtype) if args.dtype else None
    with models.loaded(path, name, len(problem), args.numpy, args.device, dtype) as (model, dtype):
        result = entries()[args.method].function(model, problem, dtype=dtype, **options)
    destinations.deliver(result, args)


def data(args: Namespace) -> None:
    destinations.check_results(args, [args.runs])
    table = read_table(args.runs, categories=True, ignore=args.ignore, **_format(args))
    with located(args.runs):
        outputs = list(dict.fromkeys(table.column(name) for name in args.output))
        names = table.names or []
        if text := [names[i] for i in outputs if i in table.labels]:
            raise ValueError(f"the output {listing(text)} holds text. Give it numbers.")
        others = [i for i in range(len(names)) if i not in outputs]
        factors = [i for i in others if not _is_run_id(names[i], table.values[:, i])]
        if not factors:
            raise ValueError("no column is left to be a factor. Add the inputs of each run.")
        if unnamed := [i for i in factors if not names[i]]:
            raise ValueError(f"column {unnamed[0] + 1} has no name. Name it in the header.")
        x = table.values[:, factors].astype(object if table.labels else float)
        for place, i in enumerate(factors):
            if labels := table.labels.get(i):
                x[:, place] = [None if np.isnan(c) else labels[int(c)] for c in table.values[:, i]]
        result = from_data(
            x,
            _squeezed(table.values[:, outputs]),
            names=[names[i] for i in factors],
            output_names=[names[i] for i in outputs],
            **given(args, "method", "seed", "on_invalid"),
        )
    destinations.deliver(result, args)


def _read_problem(path: str, **options: Any) -> Problem:
    return Problem(read_problem(path, **options))


def _format(args: Namespace) -> dict[str, Any]:
    return given(args, "decimal", "delimiter")


def _read_unaided(read: Callable[..., Any], path: str, args: Namespace) -> Any:
    """Read a file that may be written otherwise than the outputs, which the flags describe."""
    try:
        return read(path)
    except ValueError as error:
        if not any(option in str(error) for option in _format(args)):
            raise
    return read(path, **_format(args))


def _recovered(args: Namespace) -> Design:
    problem = _read_unaided(_read_problem, args.problem, args)
    table = _read_unaided(read_table, args.samples, args)
    with located(args.samples):
        if table.names and (absent := [n for n in problem.names if n not in table.names]):
            raise ValueError(f"the header lacks {listing(absent)}. Use the problem's names.")
        design = SobolDesign.from_samples(problem, samples.factor_columns(problem, table))
        if PARTS["b"] not in plan_of(design).layout.parts:
            raise ValueError(
                "these blocks have no row of B, so they may be Morris's steps, which give no "
                "Sobol' indices. Name the design's record with --record."
            )
    return design


def _outputs(design: Design, args: Namespace) -> tuple[np.ndarray, list[str] | None]:
    """The outputs and their names. Factors repeated beside them are checked and left out."""
    y, names = read_outputs(args.outputs, design.evaluations, **_format(args))
    factors = design.problem.names
    if names is None or not set(factors) <= set(names):
        return y, names
    with located(args.outputs):
        if len(names) == len(factors):
            raise ValueError("the columns are the factors. Give the model's outputs.")
        samples.check_rows(design, y[:, [names.index(name) for name in factors]])
    kept = [i for i, name in enumerate(names) if name not in factors]
    return y[:, kept], [names[i] for i in kept]


def _squeezed(y: np.ndarray) -> np.ndarray:
    return y[:, 0] if y.shape[1] == 1 else y


def _is_run_id(name: str, values: np.ndarray) -> bool:
    is_named_so = not name or keyword(name) in RUN_ID_NAMES
    # A factor may have such a name too: an inner diameter "ID", or a "row" of a few values.
    is_counter = (values.round() == values).mean() > 0.9 and (
        keyword(name) not in ("row", "index") or len(np.unique(values)) > len(values) / 2
    )
    return bool(is_named_so and is_counter)
