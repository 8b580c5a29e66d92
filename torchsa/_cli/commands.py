"""The four commands, each from its arguments to its files."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from torchsa._api.design import Design, plan_of
from torchsa._api.problem import Problem
from torchsa._checks import listing
from torchsa._cli import destinations, models, samples
from torchsa._cli.arguments import data_methods, given, method_options
from torchsa._cli.terminal import show
from torchsa._io.existing_runs import read_runs
from torchsa._io.output_files import Outputs, read_outputs
from torchsa._io.problem_files import read_problem
from torchsa._io.record import record_beside
from torchsa._io.run_ids import run_id_name
from torchsa._io.sources import located
from torchsa._io.tables import Table, read_table
from torchsa._methods.registry import designs, entries
from torchsa._methods.sobol.design import SobolDesign
from torchsa._methods.sobol.settings import PARTS


def sample(args: Namespace) -> None:
    options = method_options(args, args.method) | given(args, "n", "seed")
    record = record_beside(args.samples)
    destinations.check([args.samples, record], inputs=[args.problem])
    design = designs()[args.method](_read_problem(args.problem, **_format(args)), **options)
    samples.write(design, args.samples, args.force, bool(args.run_ids))
    advice = "Write the outputs in the rows' order, or use --run-ids to be free of it."
    if args.run_ids:
        name = run_id_name(design.problem.names)
        advice = f"Write each run's id beside its outputs, in a column {name!r}, in any order."
    show(
        f"{args.samples} holds {design.evaluations:,} runs ({args.method}, n={design.n}, "
        f"seed={design.seed}). Keep {record} beside it.\n{advice}",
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
        first_id = _check_samples(design, args)
    elif args.problem:
        design, first_id = _recovered(args)
    else:
        raise ValueError(
            f"{args.samples} has no record {record} beside it. Name the record with --record, "
            "or, for Sobol' samples from elsewhere, the factors with --problem."
        )
    options = method_options(args, plan_of(design).method.name) | given(
        args, "on_invalid", "check_order"
    )
    outputs = _outputs(design, first_id, args)
    if outputs.has_ids:
        options["run_ids"] = np.arange(design.evaluations)  # they are sorted by now
    result = design.analyze(_squeezed(outputs.values), output_names=outputs.names, **options)
    result.notes += tuple(outputs.notes)
    destinations.deliver(result, args)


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
    method, keywords = data_methods()[args.method]
    options = keywords | method_options(args, args.method) | given(args, "seed", "on_invalid")
    destinations.check_results(args, [args.runs])
    runs = read_runs(args.runs, args.output, ignore=args.ignore, **_format(args))
    with located(args.runs):
        result = entries()[method].function(
            runs.x,
            _squeezed(runs.y),
            names=runs.names,
            categorical=runs.categorical,
            output_names=runs.output_names,
            **options,
        )
    result.notes += tuple(runs.notes)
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


def _read_samples(args: Namespace) -> Table:
    return _read_unaided(partial(read_table, categories=True), args.samples, args)


def _check_samples(design: Design, args: Namespace) -> int | None:
    """Refuse samples that are not the design's. Returns the first run's id, if they have ids."""
    for has_ids in (False, True):
        if samples.is_as_written(design, args.samples, has_ids):
            return samples.FIRST_ID if has_ids else None
    table = _read_samples(args)
    with located(args.samples):
        samples.check_rows(design, samples.factor_columns(design.problem, table), table.lines)
    return samples.first_id_in(design.problem, table)


def _recovered(args: Namespace) -> tuple[Design, int | None]:
    """The design of samples without a record, and the first run's id, if they have ids."""
    problem = _read_unaided(_read_problem, args.problem, args)
    table = _read_samples(args)
    with located(args.samples):
        absent = [name for name in problem.names if table.names and name not in table.names]
        if absent and not table.has_commented_names:
            raise ValueError(f"the header lacks {listing(absent)}. Use the problem's names.")
        design = SobolDesign.from_samples(problem, samples.factor_columns(problem, table))
        if PARTS["b"] not in plan_of(design).layout.parts:
            raise ValueError(
                "these blocks have no row of B, so they may be Morris's steps, which give no "
                "Sobol' indices. Name the design's record with --record."
            )
    return design, samples.first_id_in(problem, table)


def _outputs(design: Design, first_id: int | None, args: Namespace) -> Outputs:
    """The outputs. Factors repeated beside them are checked, as ids are, and left out."""
    factors, options = design.problem.names, {"ignore": args.ignore, **_format(args)}
    outputs = read_outputs(
        args.outputs, design.evaluations, factors=factors, first_id=first_id, **options
    )
    y, names = outputs.values, outputs.names
    if names is None or not set(factors) <= set(names):
        return outputs
    with located(args.outputs):
        if len(names) == len(factors):
            raise ValueError("the columns are the factors. Give the model's outputs.")
        x = y[:, [names.index(name) for name in factors]]
        samples.check_rows(design, x, present=outputs.present)
    kept = [i for i, name in enumerate(names) if name not in factors]
    return outputs._replace(values=y[:, kept], names=[names[i] for i in kept], has_ids=True)


def _squeezed(y: np.ndarray) -> np.ndarray:
    return y[:, 0] if y.shape[1] == 1 else y
