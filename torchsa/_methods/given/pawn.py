"""PAWN: how far a slice of a factor moves the output's distribution function."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa._api.result import Result
from torchsa._checks import one_of, whole_number
from torchsa._engine.options import OnInvalid
from torchsa._methods.given.association import Recipe, declared, floor_of, measured, with_bias
from torchsa._methods.given.cells import Cells, Cut, running
from torchsa._methods.given.dataset import DataSet
from torchsa._results.measures import Flag

MOST_SLICES, CELLS_PER_SLICE = 256, 3
FEWEST_PER_SLICE = 3
MOST_STEPS, STEPS_PER_ROOT = 4096, 3  # of the distribution functions; the second times √rows
SUMMARIES: dict[str, Callable[[Tensor], Tensor]] = {
    "median": lambda distances: distances.quantile(0.5, dim=1),
    "mean": lambda distances: distances.mean(1),
    "max": lambda distances: distances.max(1).values,
}
PAWN = declared(
    "pawn", "how far a slice of a factor moves the output's distribution function"
)._replace(
    flags=(
        Flag("slices", "how many slices of each factor", commands="data"),
        Flag("statistic", "of the slices' distances", tuple(SUMMARIES), "data"),
    )
)
NEAR = 0.4  # over the root of a slice's rows
BIAS_DECAY = 0.75


def pawn(
    x: Any,
    y: Any,
    *,
    names: Iterable[str] | None = None,
    categorical: Iterable[str | int] | None = None,
    slices: int = 10,
    statistic: str = "median",
    seed: int | None = None,
    device: torch.device | str | None = None,
    on_invalid: OnInvalid = "raise",
    output_names: Sequence[str] | None = None,
) -> Result:
    """The PAWN index, from any sample of inputs and outputs.

    Each slice of a factor has the distance max |F(y) - F(y | slice)| between two distribution
    functions. The index sums these up, so it depends on the number of slices.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        names: As in `from_data`, like `categorical`, `device`, `on_invalid` and `output_names`.
        slices: How many slices of equal count. A column of categories, or with no
            more values than this, has one for each.
        statistic: The "median", "mean" or "max" of the slices' distances.
        seed: Breaks ties in x and draws the noise floor. None draws a seed and records it.

    Returns:
        A result with `pawn` and its `noise_floor`.

    Examples:
        >>> import numpy as np
        >>> import torchsa as sa
        >>> x = np.random.default_rng(0).random((5000, 3))
        >>> sa.pawn(x, x[:, 0], seed=0).pawn.numpy().round(1)
        array([0.7, 0. , 0. ])

    References:
        Pianosi and Wagener (2018); see docs/bibliography.md.
    """
    one_of("statistic", statistic, SUMMARIES)
    data = DataSet(x, y, names, categorical, seed, device, on_invalid, output_names)
    most = min(len(data.rows) // FEWEST_PER_SLICE, MOST_SLICES)
    slices = whole_number("slices", slices, 2, most)
    steps = min(STEPS_PER_ROOT * math.isqrt(len(data.rows)), MOST_STEPS)
    estimator = partial(_Distances, slices, statistic)
    recipe = Recipe(PAWN, Cut(CELLS_PER_SLICE * slices), Cut(steps), estimator)
    return measured(data, recipe, slices=slices, statistic=statistic)


class _Distances:
    def __init__(self, slices: int, statistic: str, x: Cells, y: Cells, _: Tensor) -> None:
        self._statistic, self._cuts = statistic, None
        if not x.is_exact or (x.is_ordered and len(x.counts) > slices):
            shares = torch.arange(slices + 1, dtype=torch.float64, device=x.counts.device) / slices
            ends = running(x.counts)
            self._cuts = shares, torch.searchsorted(ends[1:-1], shares * ends[-1])

    def statistics(self, table: Tensor, half: Tensor) -> Tensor:
        below = running(table if self._cuts is None else _sliced(table, *self._cuts))
        overall = below.sum(1, keepdim=True)
        gaps = below / below[..., -1:] - overall / overall[..., -1:]
        distances = gaps.abs().max(2).values
        value = SUMMARIES[self._statistic](distances)
        # Any slice within noise of the median or the largest might have been it, so they share
        # its influence.
        offset = ((distances - value[:, None]) * below[..., -1].sqrt()).detach() / NEAR
        blend = (distances * offset.square().neg().softmax(1)).sum(1)
        return torch.stack([value if self._statistic == "mean" else blend, value])

    def estimate(self, found: Tensor, error: Tensor, noise: Callable[[], Tensor]) -> list[Tensor]:
        """Noise raises a largest gap, the less so the more the true gap stands out."""
        value, idle = found[1], noise()[1]
        bias = idle.mean() * (idle.mean() / value).nan_to_num(0).clamp_max(1) ** BIAS_DECAY
        return [value, with_bias(error, bias), floor_of(idle)]


def _sliced(table: Tensor, shares: Tensor, cell: Tensor) -> Tensor:
    """Counts between those shares of the rows, each of which lies in its `cell`.

    The cuts move with the counts, so the error includes theirs. A cut divides its cell evenly.
    """
    counts = table.sum(2)
    ends = running(counts)
    part = (shares * ends[:, -1:] - ends[:, cell]) / counts[:, cell]
    offset = torch.arange(counts.shape[1], device=cell.device) - cell[:, None]
    return ((offset < 0) + (offset == 0) * part[..., None]).diff(dim=1) @ table
