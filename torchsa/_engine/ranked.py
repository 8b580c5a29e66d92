"""The rank transform, which needs every output kept."""

import math

import torch
from torch import Tensor

from torchsa._engine.runs import Runs, StoredRuns

TIE_BLOCKS, MOST_BROKEN_TIES = 1024, 1e-3
BROKEN_TIES_NOTE = (
    "Many outputs differ by no more than round-off, and ranks turn that into real differences, "
    "which distort the indices. Round the model's outputs so that equal ones tie, or use "
    "dtype=torch.float64 if the differences are real."
)


def average_ranks(values: Tensor) -> Tensor:
    """Ranks from 1 down each column of `[rows, columns]`, as float64. Ties share their mean."""
    columns = values.T.contiguous()
    ordered = columns.sort().values
    below = torch.searchsorted(ordered, columns)
    return (below + torch.searchsorted(ordered, columns, right=True) + 1).T.double() / 2


def ranked(runs: Runs) -> tuple[StoredRuns, list[str]]:
    """The runs with each output as its rank among all rows, scaled to (0, 1), and any notes."""
    batch = runs.collect("Ranks need them all: lower n, or use transform='log', which streams.")
    assert batch.valid is not None
    peak = batch.peak.clamp_min(torch.finfo(torch.float64).tiny)
    broken = 0.0
    for output, size, floor in zip(
        batch.y.unbind(2), peak, runs.round_off(peak) / peak, strict=True
    ):
        values = output[batch.valid].view(-1, 1)
        # Ranks would blow round-off up into a variation.
        if len(values) > 1 and (values / size).std() > floor:
            broken = max(broken, _broken_ties(values.view(-1, output.shape[1]), runs.precision))
            ranks = (average_ranks(values) - 0.5) / len(values)
        else:
            ranks = torch.zeros_like(values)
        output[batch.valid] = ranks.view(-1, output.shape[1])
    batch.y[~batch.valid] = math.nan
    stored = StoredRuns(
        runs.design, batch.y.view(-1, *runs.output_shape), "drop", runs.output_names
    )
    stored.shortcut, stored.noisy = runs.shortcut, runs.noisy
    return stored, [BROKEN_TIES_NOTE] * (broken > MOST_BROKEN_TIES)


def _broken_ties(y: Tensor, precision: float) -> float:
    """The share of pairs among outputs `[blocks, rows]` that only round-off tells apart."""
    blocks = torch.arange(min(len(y), TIE_BLOCKS), device=y.device)
    sample = y[blocks, blocks % y.shape[1]].sort().values  # a block's own rows are often close
    size = sample.abs() + sample.abs().median()  # an output near 0 comes from larger terms
    # Half precision is too coarse to tell round-off from a neighbour, and mostly ties exactly.
    margin = 4 * min(precision, torch.finfo(torch.float32).eps) * size
    near, equal = (torch.searchsorted(sample, sample + step, right=True) for step in (margin, 0))
    return 2 * float((near - equal).sum()) / len(sample) ** 2
