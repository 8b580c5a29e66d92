"""The rank transform, which needs every output kept."""

import math

import torch
from torch import Tensor

from torchsa._engine.runs import Runs, StoredRuns


def average_ranks(values: Tensor) -> Tensor:
    """Ranks from 1 down each column of `[rows, columns]`, as float64. Ties share their mean."""
    columns = values.T.contiguous()
    ordered = columns.sort().values
    below = torch.searchsorted(ordered, columns)
    return (below + torch.searchsorted(ordered, columns, right=True) + 1).T.double() / 2


def ranked(runs: Runs) -> StoredRuns:
    """The same runs, with each output replaced by its rank among all rows, scaled to (0, 1)."""
    batch = runs.collect("Ranks need them all: lower n, or use transform='log', which streams.")
    assert batch.valid is not None
    peak = batch.peak.clamp_min(torch.finfo(torch.float64).tiny)
    for output, size, floor in zip(
        batch.y.unbind(2), peak, runs.round_off(peak) / peak, strict=True
    ):
        values = output[batch.valid].view(-1, 1)
        # Ranks would blow round-off up into a variation.
        varies = len(values) > 1 and bool((values / size).std() > floor)
        ranks = (average_ranks(values) - 0.5) / len(values) if varies else torch.zeros_like(values)
        output[batch.valid] = ranks.view(-1, output.shape[1])
    batch.y[~batch.valid] = math.nan
    stored = StoredRuns(
        runs.design, batch.y.view(-1, *runs.output_shape), "drop", runs.output_names
    )
    stored.shortcut, stored.noisy = runs.shortcut, runs.noisy
    return stored
