"""From sums to a result: what every method does about units, constants and dropped runs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing, warn
from torchsa._engine.runs import Runs
from torchsa._results.intervals import Quantity, Segments, Statistic
from torchsa._results.result import Result


class Report:
    """Gathers a method's quantities. Statistics work on outputs as (y - shift) / scale."""

    def __init__(
        self, runs: Runs, segments: Segments, scale: Tensor, mean: Statistic, variance: Statistic
    ) -> None:
        self._runs, self._segments, self._scale, self._variance = runs, segments, scale, variance
        self._quantities: dict[str, Quantity] = {}
        self.coordinates: dict[str, Sequence[Any]] = {}
        self.add_measure("mean", mean, axes=())
        self.add_measure("variance", variance, axes=(), degree=2, skewed=True)
        centre = self._quantities["mean"]
        centre.value = centre.value + runs.shift
        round_off = runs.round_off(centre.value.detach()) / scale
        self.constant = variance(segments.means)[0].detach() <= round_off.square()
        # Masks that are known to be empty are skipped: in a small study they would show.
        self._has_constant = not scale.is_cpu or bool(self.constant.any())
        segments.detach(self.constant)

    def add_index(
        self,
        name: str,
        statistic: Statistic,
        axes: tuple[str, ...] = ("factor",),
        *,
        known: tuple[Tensor, Tensor] | None = None,
        skewed: bool = False,
    ) -> None:
        """A share of the variance: NaN for a constant output and 0 for a constant factor.

        `known` is a mask and the values that replace the estimates under it.
        """
        if known is None and axes == ("factor",) and self._runs.design.problem._constant_groups:
            known = self.constant_groups()[:, None], self._scale.new_zeros(())
        constant, quantity = self.constant, self._segments.estimate(statistic, axes, skewed=skewed)
        if known is not None:
            mask, exact = known
            quantity = quantity.map(lambda tensor: tensor.masked_fill(mask, 0))
            quantity.value = torch.where(mask, exact, quantity.value)
        if self._has_constant:
            quantity = quantity.map(lambda tensor: tensor.masked_fill(constant, math.nan))
        self.add(name, quantity)

    def add_aggregate(self, name: str, statistic: Statistic) -> None:
        """With several outputs, an index's mean over them, weighted by their variances."""
        if self._runs.outputs == 1:
            return
        constant, variance, fixed = self.constant, self._variance, self.constant_groups()
        scale = self._scale.masked_fill(constant, 0)
        units = (scale / scale.max()).square()

        def aggregate(means: dict[str, Tensor]) -> Tensor:
            weights = variance(means) * units
            shares = statistic(means).nan_to_num(0, 0, 0) @ weights[:, :, None]
            return (shares[:, :, 0] / weights.sum(1, keepdim=True)).masked_fill(fixed, 0)

        skewed = self._quantities[name].skewed
        self.add(
            f"aggregate_{name}", self._segments.estimate(aggregate, ("factor",), False, skewed)
        )

    def add_measure(
        self,
        name: str,
        statistic: Statistic,
        axes: tuple[str, ...] = ("factor",),
        degree: int = 1,
        skewed: bool = False,
    ) -> None:
        """A quantity in the output's units, raised to `degree`."""
        units, quantity = (
            self._scale**degree,
            self._segments.estimate(statistic, axes, skewed=skewed),
        )
        self.add(name, quantity.map(lambda tensor: tensor * units))

    def add(self, name: str, quantity: Quantity) -> None:
        """A quantity that needs nothing done to it; its outputs lie along one last axis."""
        self._quantities[name] = quantity

    def constant_groups(self) -> Tensor:
        problem = self._runs.design.problem
        mask = np.zeros(len(problem.group_names), dtype=bool)
        mask[list(problem._constant_groups)] = True
        return torch.from_numpy(mask).to(self._scale.device)

    def result(self, notes: Sequence[str] = (), *, quiet: bool = False, **fields: Any) -> Result:
        """The result. Unless `quiet`, each note is also a warning. `fields` go to `Result`."""
        runs, design, shape = self._runs, self._runs.design, self._runs.output_shape
        dropped = 0 if self._scale.is_meta else design._blocks - self._segments.count
        notes = [*self._dropped_note(dropped), *self._constant_note(), *notes]
        for note in () if quiet else notes:
            warn(note)
        quantities = {
            name: quantity.map(lambda tensor: tensor.reshape((*tensor.shape[:-1], *shape)))
            if quantity.per_output
            else quantity
            for name, quantity in self._quantities.items()
        }
        common: dict[str, Any] = {
            "method": design._method,
            "names": design.problem.group_names,
            "quantities": quantities,
            "degrees_of_freedom": self._segments.degrees_of_freedom,
            "output_shape": shape,
            "output_names": runs.output_names,
            "n": design.n,
            "evaluations": design.evaluations,
            "seed": design.seed,
            "settings": design._settings(),
            "notes": [*notes, *["The model is noisy, which inflates total indices."] * runs.noisy],
            "coordinates": self.coordinates,
            "dropped": dropped,
            "shortcut": runs.shortcut,
        }
        return Result(**common | fields)

    def _dropped_note(self, dropped: int) -> list[str]:
        if not dropped:
            return []
        return [
            f"Dropped {dropped:,} of {self._runs.design._blocks:,} blocks of runs, for outputs "
            "that are not finite. If failures depend on the factors, the estimates are biased."
        ]

    def _constant_note(self) -> list[str]:
        runs = self._runs
        if not self._has_constant or self.constant.is_meta or not self.constant.any():
            return []
        which = "The output is"
        if runs.outputs > 1:
            places = self.constant.view(runs.output_shape).nonzero().squeeze(1).tolist()
            if runs.output_names:
                places = [runs.output_names[i] for i in self.constant.nonzero()[:, 0].tolist()]
            which = (
                f"Output {listing(places)} is"
                if len(places) == 1
                else f"Outputs {listing(places)} are"
            )
        narrow = runs.precision > torch.finfo(torch.float64).eps
        return [
            f"{which} constant up to round-off, so any share of the variance is NaN."
            + " If there is a small real variation, use dtype=torch.float64." * narrow
        ]
