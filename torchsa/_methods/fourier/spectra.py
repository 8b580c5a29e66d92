"""Outputs by whole curves, and their spectra."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import require_fits
from torchsa._engine.batch import scale_above, widened
from torchsa._engine.runs import Runs

CPU_VALUES, DEVICE_VALUES = 2**20, 2**26


def transform_values(device: torch.device) -> int:
    """How many values go through one call of the transform."""
    return CPU_VALUES if device.type == "cpu" else DEVICE_VALUES


def power_spectrum(z: Tensor) -> Tensor:
    """The variance at each frequency from 0 to n // 2, along the last axis of n points."""
    n = z.shape[-1]
    waves = torch.fft.rfft(z)
    power = waves.real.square().addcmul_(waves.imag, waves.imag).mul_(2 / n**2)
    power[..., 0] = 0
    if n % 2 == 0:
        power[..., -1] /= 2  # this frequency is its own mirror image
    return power


def whole_curves(runs: Runs) -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
    """Curves as they are completed: (y - shift) / scale `[outputs, curves, n]`, the scale, and
    which rows to keep, `[curves, n]`. The other rows are 0."""
    n = runs.plan.n
    require_fits(
        "One curve's outputs", 8 * n * runs.outputs.count, "Lower n, or return fewer outputs."
    )
    held: list[Tensor] = []
    kept: list[np.ndarray] = []
    peak, rows = runs.outputs.shift.abs(), 0
    for batch in runs.batches():
        held.append(widened(batch.y[:, 0]).T.clone(memory_format=torch.contiguous_format))
        if runs.screen.drops and batch.valid is not None and not batch.valid.is_meta:
            kept.append(batch.valid.cpu().numpy())
        else:
            kept.append(np.ones(len(batch.y), dtype=bool))
        peak, rows = peak.maximum(batch.peak), rows + len(batch.y)
        if rows < n:
            continue
        y, valid = held[0] if len(held) == 1 else torch.cat(held, 1), np.concatenate(kept)
        whole, rows = rows - rows % n, rows % n
        held, kept = [y[:, whole:].clone()] if rows else [], [valid[whole:]]
        scale = scale_above(peak, runs.outputs.dtype)
        z = y[:, :whole].div_(scale.to(y.dtype)[:, None])
        z.sub_((runs.outputs.shift / scale).to(y.dtype)[:, None])
        yield z.unflatten(1, (-1, n)), scale, valid[:whole].reshape(-1, n)
    runs.check()
