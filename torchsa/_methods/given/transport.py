"""The optimal-transport index: how far knowing a factor moves the output's quantiles."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsa._api.result import Result
from torchsa._engine.options import OnInvalid
from torchsa._methods.given.association import Recipe, declared, floor_of, measured, with_bias
from torchsa._methods.given.cells import Cells, Cut, running
from torchsa._methods.given.dataset import DataSet

TRANSPORT = declared("transport", "how far the output's quantiles move once a factor is known")
MOST_SLICES, STEPS_PER_SLICE = 256, 2
MOST_GAIN = 3
DOUBT = 0.5  # how far the allowance for detail may be off, as a share of it


def transport(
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
    """The optimal-transport index, from any sample of inputs and outputs.

    It is E W²(Y, Y | Xᵢ) / 2V, where W² is the mean squared gap between two quantile functions and
    V the output's variance. It is 0 only if Y is independent of Xᵢ, and 1 if Xᵢ determines Y.

    Args:
        x: An array, tensor, list of rows or data frame, `[rows, k]`.
        y: The outputs of those rows, matched by position, `[rows, *output_shape]`.
        names: As in `from_data`, like `categorical`, `device`, `on_invalid` and `output_names`.
        seed: Breaks ties in x and draws the noise floor. None draws a seed and records it.

    Returns:
        A result with `transport` and its `noise_floor`.

    Examples:
        >>> import numpy as np
        >>> import torchsa as sa
        >>> x = np.random.default_rng(0).random((5000, 3))
        >>> sa.transport(x, x[:, 0], seed=0).transport.numpy().round(1).clip(0)
        array([1., 0., 0.])

    References:
        Borgonovo et al. (2024); see docs/bibliography.md.
    """
    data = DataSet(x, y, names, categorical, seed, device, on_invalid, output_names)
    rows = len(data.rows)
    slices = min(2 * round(rows ** (1 / 3) + 2), 2 * (rows // 8), MOST_SLICES)  # even, to be paired
    cuts = Cut(slices, narrows=True), Cut(STEPS_PER_SLICE * slices, narrows=True)
    return measured(data, Recipe(TRANSPORT, *cuts, _Quantiles, uses_ranks_only=False))


class _Quantiles:
    """Noise raises the index and wide slices lower it. Half of the rows show the first, and half
    of the rows in half as many slices, which have the same noise, show the second."""

    def __init__(self, x: Cells, y: Cells, z: Tensor) -> None:
        self._values = torch.zeros_like(y.counts).index_add_(0, y.of_row.int(), z) / y.counts
        self._is_exact = x.is_exact

    def statistics(self, table: Tensor, half: Tensor) -> Tensor:
        halves = torch.cat([half, table.detach() - half])
        wide = halves
        if not self._is_exact:
            wide = torch.nn.functional.pad(halves, (0, 0, 0, halves.shape[1] % 2))
            wide = wide[:, ::2] + wide[:, 1::2]
        rough = [self._index(each).view(2, -1).mean(0) for each in (halves, wide)]
        return torch.stack([self._index(table), *rough])

    def estimate(self, found: Tensor, error: Tensor, noise: Callable[[], Tensor]) -> list[Tensor]:
        idle = noise()
        usual, in_halves, _ = idle.mean(1)
        # Half of the rows double the bias, or less if the output has few values.
        gain = (usual / (in_halves - usual)).nan_to_num(1).clamp(1, MOST_GAIN)
        (value, detail), (idle, _) = self._corrected(found, gain), self._corrected(idle, gain)
        error = error * (1 + gain * usual)  # the correction for noise stretches the index
        error = torch.hypot(error, (idle.square().mean() / 2).sqrt() * (1 - value))
        # Where a few rows hold the variance, the correction leaves some of the noise in.
        bias = DOUBT * detail.abs() + idle.mean().clamp_min(0)
        return [value, with_bias(error, bias), floor_of(idle)]

    def _corrected(self, statistics: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
        """The index without either bias, and how much of it the slices had missed."""
        index, in_halves, in_wide = statistics
        rest = (1 - index + gain * (in_halves - index)).clamp_min(0)
        if self._is_exact:
            return 1 - rest, torch.zeros_like(rest)
        # The rest is like a deviation, whose square grows with that of the slices' width.
        wide = rest + index - in_wide
        sharp = ((4 * rest.square() - wide.square()) / 3).clamp_min(0).sqrt()
        return 1 - sharp, rest - sharp

    def _index(self, table: Tensor) -> Tensor:
        """1 less the covariance of the overall and a slice's quantiles, over the variance."""
        below = running(table)
        counts, overall = below[..., -1:], below.sum(1)
        ends = overall / overall[:, -1:]
        shares = ends.diff()
        values = self._values - (shares @ self._values)[:, None]
        # The integral of the overall quantile function is a line within each cell.
        start = running(shares * values)[:, :-1] - ends[:, :-1] * values
        levels = (below[..., 1:-1] / counts.clamp_min(1)).flatten(1)
        cell = torch.searchsorted(ends[:, 1:-1].detach().contiguous(), levels.detach())
        integral = torch.addcmul(start.gather(1, cell), values.gather(1, cell), levels)
        covariance = -integral.view(*table.shape[:2], -1) @ self._values.diff()
        variance = (shares * values.square()).sum(1)
        return 1 - (covariance * counts[..., 0]).sum(1) / (overall[:, -1] * variance)
