"""The rank transform, which needs every output kept."""

import math

import torch
from torch import Tensor

from torchsa._engine.analysis import Analysis
from torchsa._engine.runs import Runs, collected
from torchsa._engine.stored import StoredRuns
from torchsa._methods.order_statistics import average_ranks
from torchsa._results.report import Report
from torchsa._wording import option

TIE_BLOCKS, MOST_BROKEN_TIES = 1024, 1e-3


def ranked_report(analysis: Analysis, runs: Runs) -> Report:
    """The analysis of each output's rank among all rows, scaled to (0, 1)."""
    batch = collected(
        runs, f"Ranks need them all: lower n, or use {option('transform', 'log')}, which streams."
    )
    assert batch.valid is not None
    peak = batch.peak.clamp_min(torch.finfo(torch.float64).tiny)
    broken = 0.0
    for output, size, floor in zip(
        batch.y.unbind(2), peak, runs.outputs.round_off(peak) / peak, strict=True
    ):
        values = output[batch.valid].view(-1, 1)
        # Ranks would blow round-off up into a variation.
        if len(values) > 1 and (values / size).std() > floor:
            broken = max(
                broken, _broken_ties(values.view(-1, output.shape[1]), runs.outputs.precision)
            )
            ranks = (average_ranks(values) - 0.5) / len(values)
        else:
            ranks = torch.zeros_like(values)
        output[batch.valid] = ranks.view(-1, output.shape[1])
    batch.y[~batch.valid] = math.nan
    stored = StoredRuns(
        runs.plan,
        batch.y.view(-1, *runs.outputs.shape),
        "drop",
        runs.outputs.names,
        has_members=runs.outputs.has_members,
    )
    stored.shortcut, stored.noisy, stored.notes = runs.shortcut, runs.noisy, runs.notes
    report = analysis.of(stored)
    if broken > MOST_BROKEN_TIES:
        report.warnings.append(
            "Many outputs differ by no more than round-off, and ranks turn that into real "
            "differences, which distort the indices. Round the model's outputs so that equal ones "
            f"tie, or use {option('dtype', torch.float64)} if the differences are real."
        )
    return report


def _broken_ties(y: Tensor, precision: float) -> float:
    """The share of pairs among outputs `[blocks, rows]` that only round-off tells apart."""
    blocks = torch.arange(min(len(y), TIE_BLOCKS), device=y.device)
    sample = y[blocks, blocks % y.shape[1]].sort().values  # a block's own rows are often close
    size = sample.abs() + sample.abs().median()  # an output near 0 comes from larger terms
    # Half precision is too coarse to tell round-off from a neighbour, and mostly ties exactly.
    margin = 4 * min(precision, torch.finfo(torch.float32).eps) * size
    near, equal = (torch.searchsorted(sample, sample + step, right=True) for step in (margin, 0))
    return 2 * float((near - equal).sum()) / len(sample) ** 2
