"""From the bands of each curve's spectrum to indices with intervals."""

from collections.abc import Mapping
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsa._engine.report import Report
from torchsa._engine.runs import Runs
from torchsa._methods.fourier.spectra import transform_values, whole_curves
from torchsa._results.intervals import Quantity, Segments, Statistic

if TYPE_CHECKING:
    from torchsa._methods.fourier.curves import CurveDesign


class CurveReport(Report):
    """A report whose indices are bands of the spectrum over the variance of all rows."""

    def __init__(self, runs: Runs, counts: Tensor, means: dict[str, Tensor], scale: Tensor) -> None:
        self.bands, self._replicated = tuple(means), len(counts) > 1
        if not self._replicated:  # `Segments` wants two: give it halves, and report no errors
            counts = counts.repeat(2) / 2
        sums = {name: mean * counts[:, None, None] for name, mean in means.items()}
        super().__init__(
            runs,
            Segments(counts, sums, replicated=True),
            scale,
            lambda means: means["mean"][:, 0],
            lambda means: _variance(means)[:, 0],
        )
        problem = runs.design.problem
        varying = len(problem.group_names) - len(problem._constant_groups)
        self.lone_factor = varying == 1 and not runs.noisy  # which causes all of the variance

    def add(self, name: str, quantity: Quantity) -> None:
        quantity.error = quantity.error if self._replicated else None
        super().add(name, quantity)

    def share(self, name: str) -> Quantity:
        """A band's share of the variance, which is 0 for a constant output."""
        quantity = self._segments.estimate(lambda means: means[name] / _variance(means))
        return quantity.map(lambda tensor: tensor.masked_fill(self.constant, 0))

    def add_share(self, name: str, bias: Statistic) -> None:
        """An index and its aggregate. `bias`, a variance, is added to their 95% intervals."""
        varying = ~self.constant_groups()[:, None]

        def add(band: Statistic, alone: int) -> dict[str, Quantity]:
            def share(means: dict[str, Tensor]) -> Tensor:
                variance = _variance(means)
                return (alone * variance * varying if self.lone_factor else band(means)) / variance

            self.add_index(name, share)
            self.add_aggregate(name, share)
            both = (name, f"aggregate_{name}")
            return {key: self._quantities[key] for key in both if key in self._quantities}

        biases = add(bias, alone=0)
        for key, quantity in add(itemgetter(name), alone=1).items():
            error = quantity.std_error() if self._replicated else None
            quantity.error = None if error is None else error + biases[key].value / 2


def report_curves(design: "CurveDesign", runs: Runs) -> CurveReport:
    """Run through the curves, and keep only a few bands of each one's spectrum."""
    # Filled in place: small tensors kept between large ones would fragment the heap without end.
    bands: dict[str, Tensor] = {}
    scales = runs.shift.new_empty(runs.outputs, design._curves, 1)
    rows, done = np.empty(design._curves, dtype=np.int64), 0
    for z, scale, kept in whole_curves(runs):
        curves = slice(done, done + len(kept))
        for name, band in _bands(design, z, range(design._curves)[curves], kept).items():
            if name not in bands:
                bands[name] = scales.new_empty(runs.outputs, design._curves, band.shape[2])
            bands[name][:, curves] = band
        scales[:, curves], rows[curves], done = scale[:, None, None], kept.sum(1), curves.stop
    counts = _rows_used(design, rows.reshape(design.replicates, -1))
    groups = torch.from_numpy(design._groups).to(scale.device)
    means = {}
    for name, band in bands.items():
        band = band * (scales / scale[:, None, None]) ** (1 if name == "mean" else 2)
        band = band.reshape(runs.outputs, design.replicates, -1).permute(1, 2, 0)
        if name in ("mean", "square"):
            means[name] = band.mean(1, keepdim=True)
        else:
            shape = design.replicates, len(design.problem.group_names), runs.outputs
            means[name] = band.new_zeros(shape).index_copy_(1, groups, band)
    return CurveReport(runs, torch.from_numpy(counts).to(scale), means, scale)


def _bands(design: "CurveDesign", z: Tensor, curves: range, kept: np.ndarray) -> dict[str, Tensor]:
    """The design's bands and two moments, a bounded number of outputs at a time."""
    holed = design._bridges_holes and not kept.all()
    if holed and len(curves) > 1:  # each has its own length
        each = [slice(i, i + 1) for i in range(len(curves))]
        return _joined([_bands(design, z[:, one], curves[one], kept[one]) for one in each], 1)
    rows = int(kept.sum()) if holed else design.n
    if holed and rows <= 4 * design.harmonics:  # it will be left out
        holed, rows = False, design.n
    parts = []
    for part in z.split(max(transform_values(z.device) // kept.size, 1)):
        moments = {"mean": part.sum(2, True) / rows, "square": part.square().sum(2, True) / rows}
        parts.append(moments | design._bands(part, curves, kept[0] if holed else None))
    return _joined(parts, 0)


def _joined(parts: list[dict[str, Tensor]], axis: int) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts], axis) for name in parts[0]}


def _rows_used(design: "CurveDesign", rows: np.ndarray) -> np.ndarray:
    """The rows that count in each replicate, from those that did not fail on each curve."""
    usable = (rows > 4 * design.harmonics if design._bridges_holes else rows == design.n).all(1)
    if usable.sum() < min(design.replicates, 2):
        reason = (
            f"a curve needs more than {4 * design.harmonics} finite outputs"
            if design._bridges_holes
            else "one failed run spoils a curve's spectrum, so its whole replicate is dropped"
        )
        raise ValueError(
            f"{design.evaluations - rows.sum():,} of {design.evaluations:,} runs failed, which "
            f"leaves {usable.sum()} of {design.replicates} replicates: {reason}. Mend the model, "
            "narrow the factors, or use sobol(), which drops only a few runs for each failure."
        )
    return np.asarray(rows.sum(1) * usable)


def _variance(means: Mapping[str, Tensor]) -> Tensor:
    return means["square"] - means["mean"].square()
