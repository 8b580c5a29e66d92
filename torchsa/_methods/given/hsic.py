"""The Hilbert-Schmidt independence criterion, with its test."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from scipy.special import gammaincinv
from torch import Tensor

from torchsa._api.result import Result
from torchsa._engine.options import OnInvalid
from torchsa._methods.given.association import Recipe, declared, measured
from torchsa._methods.given.cells import (
    Cells,
    Cut,
    gaussian,
    mid_ranks,
)
from torchsa._methods.given.dataset import DataSet
from torchsa._results.measures import Measure

P_VALUE = Measure("p_value", "the chance of so large a value for a factor without any effect")
HSIC = declared("hsic", "how strongly the output depends on a factor, from 0 to 1", P_VALUE)
FEWEST_CELLS, MOST_CELLS = 64, 512
WIDTH = 12**-0.5  # the ranks' standard deviation
LEAST_SKEWNESS = 0.01


def hsic(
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
    """The normalised Hilbert-Schmidt independence criterion, from any sample, and its test.

    It is HSIC(Xᵢ, Y) / √(HSIC(Xᵢ, Xᵢ) HSIC(Y, Y)), with the kernel exp(-6d²) on ranks that are
    scaled to (0, 1). For categories the kernel is 1 if they are equal, and else 0.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        names: As in `from_data`, like `categorical`, `device`, `on_invalid` and `output_names`.
        seed: Breaks ties in x. None draws a seed and records it.

    Returns:
        A result with `hsic`, its `noise_floor`, and the `p_value` of independence.

    Examples:
        >>> import numpy as np
        >>> import torchsa as sa
        >>> x = np.random.default_rng(0).random((5000, 3))
        >>> (sa.hsic(x, x[:, 0] * x[:, 1], seed=0).p_value < 0.01).tolist()
        [True, True, False]

    References:
        Gretton et al. (2005) and Da Veiga (2015); see docs/bibliography.md.
    """
    data = DataSet(x, y, names, categorical, seed, device, on_invalid, output_names)
    cut = Cut(min(max(math.isqrt(len(data.rows)), FEWEST_CELLS), MOST_CELLS))
    return measured(data, Recipe(HSIC, cut, cut, _Alignment))


class _Alignment:
    def __init__(self, x: Cells, y: Cells, _: Tensor) -> None:
        self._x, self._y = x, y

    def statistics(self, table: Tensor, half: Tensor) -> Tensor:
        shares = table / table.sum((1, 2), keepdim=True)
        across = _kernel(shares.sum(2), self._x.is_ordered)
        along = _kernel(shares.sum(1), self._y.is_ordered)
        return ((across @ shares) * (shares @ along)).sum((1, 2))[None]

    def estimate(self, found: Tensor, error: Tensor, noise: Callable[[], Tensor]) -> list[Tensor]:
        """Over all orders of the rows, the statistic is close to a shifted gamma variable."""
        rows = len(self._x.of_row)
        trace, squares, triangles, cubes = _moments(self._x) * _moments(self._y)
        mean = trace / (rows - 1)
        deviation = (2 + squares / rows).sqrt() / rows
        cumulant = (8 * triangles + 4 * cubes / rows) / rows**3
        shape = 4 / (cumulant / deviation**3).clamp_min(LEAST_SKEWNESS).square()
        scale, excess = deviation / shape.sqrt(), found[0] - mean
        p_value = torch.special.gammaincc(shape, (shape + excess / scale).clamp_min(0))
        floor = scale * (gammaincinv(float(shape), 0.95) - shape)
        value = excess / (1 - mean)
        error = torch.hypot(error, deviation * (1 - value) / 2)
        return [value, error / (1 - mean), floor / (1 - mean), p_value]


def _kernel(shares: Tensor, is_ordered: bool) -> Tensor:
    """Between cells with these shares of the rows: centred, and with a mean square of 1."""
    kernel = gaussian(mid_ranks(shares), WIDTH, is_ordered)
    column, row = shares[..., None], shares[..., None, :]
    kernel = kernel - kernel @ column
    kernel = kernel - row @ kernel
    return kernel / (row @ kernel.square() @ column).sqrt()


def _moments(cells: Cells) -> Tensor:
    """Means over rows i, j, k of Kii, of its variance, of Kij Kjk Kki and of Kij³."""
    shares = cells.counts / cells.counts.sum()
    kernel = _kernel(shares, cells.is_ordered)
    weighted, trace = kernel * shares, kernel.diagonal() @ shares
    spread = (kernel.diagonal() - trace).square() @ shares
    triangles = (weighted @ weighted * weighted.T).sum()
    return torch.stack([trace, spread, triangles, shares @ kernel**3 @ shares])
