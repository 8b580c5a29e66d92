"""Borgonovo's delta: how far knowing a factor moves the output's density."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsa._api.result import Result
from torchsa._engine.options import OnInvalid
from torchsa._methods.given.association import Recipe, declared, floor_of, measured, with_bias
from torchsa._methods.given.cells import (
    Cells,
    Cut,
    gaussian,
    mid_ranks,
    stretched,
)
from torchsa._methods.given.dataset import DataSet

DELTA = declared("delta", "how much of the output's density moves once a factor is known")
FEWEST_CELLS, MOST_CELLS = 48, 256
WIDEST, NARROWEST = 0.25, 0.25  # of the kernels: as a share of the range, and in cells
OPTIMISM_COST = 0.35  # makes a narrow kernel prove its gain
DOUBT = 0.8  # how far the allowance for detail may be off, as a share of it


def delta(
    x: Any,
    y: Any,
    *,
    names: Iterable[str] | None = None,
    categorical: Iterable[str | int] | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    on_invalid: OnInvalid = "raise",
    output_names: Sequence[str] | None = None,
) -> Result:
    """Borgonovo's moment-independent measure, from any sample of inputs and outputs.

    δᵢ = ½ E ∫ |p(y) - p(y | Xᵢ)| dy. It is 0 only if Y is independent of Xᵢ, at most 1, and the
    same for any monotone function of Y.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        names: As in `from_data`, like `categorical`, `device`, `on_invalid` and `output_names`.
        seed: Breaks ties in x and draws the noise floor. None draws a seed and records it.

    Returns:
        A result with `delta` and its `noise_floor`.

    Examples:
        >>> import numpy as np
        >>> import torchsa as sa
        >>> x = np.random.default_rng(0).random((5000, 3))
        >>> sa.delta(x, x[:, 0] + x[:, 1], seed=0).delta.numpy().round(1)
        array([0.3, 0.3, 0. ])

    References:
        Borgonovo (2007); see docs/bibliography.md.
    """
    data = DataSet(x, y, names, categorical, seed, device, on_invalid, output_names)
    cut = Cut(min(max(math.isqrt(len(data.rows)), FEWEST_CELLS), MOST_CELLS), narrows=True)
    return measured(data, Recipe(DELTA, cut, cut, partial(_Excess, cut.cells)))


class _Excess:
    """δ is the excess of rows, over independence, in the region where there is an excess.

    Kernels of several widths each find such a region. Counting the rows that chose it gives a high
    value, and leaving each row out of its own choice gives a low one, which is 0 without an effect.
    The estimate is the best low value, and an allowance for the detail that its kernel misses.
    """

    def __init__(self, cells: int, x: Cells, y: Cells, _: Tensor) -> None:
        widths = [WIDEST / 2**i for i in range(int(math.log2(WIDEST * cells / NARROWEST)) + 1)]
        self._kernels = [(_kernel(x, width), _kernel(y, width)) for width in widths]
        self._is_exact = x.is_exact and y.is_exact

    def statistics(self, table: Tensor, half: Tensor) -> Tensor:
        shares = table / table.sum((1, 2), keepdim=True)
        excess = shares - shares.sum(2, keepdim=True) * shares.sum(1, keepdim=True)
        highs, optimism = [], []
        for across, along in self._kernels:
            smooth = across @ table.detach() @ along.T
            is_inside = smooth > 0
            by_itself = is_inside & (smooth <= torch.outer(across.diagonal(), along.diagonal()))
            highs.append(excess.where(is_inside, 0).sum((1, 2)))
            optimism.append(shares.detach().where(by_itself, 0).sum((1, 2)))
        high, last = torch.stack(highs), len(highs) - 1
        low = high - torch.stack(optimism)
        best = (low - OPTIMISM_COST * (high - low)).argmax(0, keepdim=True)
        value, finer = low.gather(0, best), high.gather(0, (best + 1).clamp_max(last))
        # The stronger the effect, the more of what a finer kernel adds is real.
        detail = value.clamp(0, 0.5) * (finer - value)
        if not self._is_exact:  # what the last halving gained, cells of no width would gain again
            detail = detail + (low[-1] - low[-2]).clamp_min(0) * (best == last)
        return torch.cat([value, (value + detail).clamp_max(1), detail])

    def estimate(self, found: Tensor, error: Tensor, noise: Callable[[], Tensor]) -> list[Tensor]:
        (_, value, detail), idle = found, noise()[1]
        error = error.maximum(idle.square().mean().sqrt() * (1 - value))
        return [value, with_bias(error, DOUBT * detail), floor_of(idle)]


def _kernel(cells: Cells, width: float) -> Tensor:
    """Weights `[cells, cells]` that smooth counts, and give 0 for the cells' own counts."""
    weights = gaussian(stretched(mid_ranks(cells.counts)), width, cells.is_ordered)
    return weights - (weights @ cells.counts)[:, None] / cells.counts.sum()
