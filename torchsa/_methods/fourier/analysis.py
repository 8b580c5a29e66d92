"""From a stream of outputs to a few bands of each curve's spectrum."""

import numpy as np
import torch
from torch import Tensor

from torchsa._engine.runs import Runs
from torchsa._methods.fourier.curves import Curves
from torchsa._methods.fourier.shares import Shares
from torchsa._methods.fourier.spectra import transform_values, whole_curves
from torchsa._results.report import Report
from torchsa._wording import method


def report_curves(design: Curves, runs: Runs) -> Report:
    """Run through the curves, and keep only a few bands of each one's spectrum."""
    # Filled in place: small tensors kept between large ones would fragment the heap without end.
    bands: dict[str, Tensor] = {}
    scales = runs.outputs.shift.new_empty(runs.outputs.count, design.count, 1)
    rows, done = np.empty(design.count, dtype=np.int64), 0
    for z, scale, kept in whole_curves(runs):
        curves = slice(done, done + len(kept))
        for name, band in _bands(design, z, range(design.count)[curves], kept).items():
            if name not in bands:
                bands[name] = scales.new_empty(runs.outputs.count, design.count, band.shape[2])
            bands[name][:, curves] = band
        scales[:, curves], rows[curves], done = scale[:, None, None], kept.sum(1), curves.stop
    counts = _rows_used(design, rows.reshape(design.replicates, -1))
    groups = torch.from_numpy(design.groups).to(scale.device)
    means = {}
    for name, band in bands.items():
        band = band * (scales / scale[:, None, None]) ** (1 if name == "mean" else 2)
        band = band.reshape(runs.outputs.count, design.replicates, -1).permute(1, 2, 0)
        if name in ("mean", "square"):
            means[name] = band.mean(1, keepdim=True)
        else:
            shape = design.replicates, len(design.factors.group_names), runs.outputs.count
            means[name] = band.new_zeros(shape).index_copy_(1, groups, band)
    shares = Shares(runs, torch.from_numpy(counts).to(scale), means, scale)
    design.add_indices(shares)
    return shares.finished()


def _bands(design: Curves, z: Tensor, curves: range, kept: np.ndarray) -> dict[str, Tensor]:
    """The design's bands and two moments, a bounded number of outputs at a time."""
    holed = design.bridges_holes and not kept.all()
    if holed and len(curves) > 1:  # each has its own length
        each = [slice(i, i + 1) for i in range(len(curves))]
        return _joined([_bands(design, z[:, one], curves[one], kept[one]) for one in each], 1)
    rows = int(kept.sum()) if holed else design.n
    if holed and rows <= 4 * design.harmonics:  # it will be left out
        holed, rows = False, design.n
    parts = []
    for part in z.split(max(transform_values(z.device) // kept.size, 1)):
        moments = {"mean": part.sum(2, True) / rows, "square": part.square().sum(2, True) / rows}
        parts.append(moments | design.bands(part, curves, kept[0] if holed else None))
    return _joined(parts, 0)


def _joined(parts: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts], axis) for name in parts[0]}


def _rows_used(design: Curves, rows: np.ndarray) -> np.ndarray:
    """The rows that count in each replicate, from those that did not fail on each curve."""
    usable = (rows > 4 * design.harmonics if design.bridges_holes else rows == design.n).all(1)
    if usable.sum() < min(design.replicates, 2):
        runs = design.count * design.n
        reason = (
            f"a curve needs more than {4 * design.harmonics} finite outputs"
            if design.bridges_holes
            else "one failed run spoils a curve's spectrum, so its whole replicate is dropped"
        )
        raise ValueError(
            f"{runs - rows.sum():,} of {runs:,} runs failed, which "
            f"leaves {usable.sum()} of {design.replicates} replicates: {reason}. Mend the model, "
            f"narrow the factors, or use {method('sobol')}, which drops only a few runs for each "
            "failure."
        )
    return np.asarray(rows.sum(1) * usable)
