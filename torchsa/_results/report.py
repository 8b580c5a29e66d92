"""Gathering a result: what every method does about units, constants and notes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import listing, warn
from torchsa._models.outputs import Outputs
from torchsa._results.findings import Findings
from torchsa._results.intervals import Segments, Statistic
from torchsa._results.members import are_alike
from torchsa._results.quantity import Quantity
from torchsa._results.rounding import rounding_warning
from torchsa._wording import option

# A mask, and the values that replace the estimates under it.
Known = tuple[Tensor, Tensor]


def variance(means: Mapping[str, Tensor]) -> Tensor:
    return (means["a*a"] - means["a"].square()).clamp_min(0)


class Report:
    """Fills in `findings`. A quantity is named by its measure, and has one last axis of outputs.

    `warnings` are issued and kept with the result, and `remarks` only kept. To estimate from
    sums, start with `add_moments`. Statistics see the outputs as (y - shift) / scale.
    """

    def __init__(self, findings: Findings, constant_groups: Sequence[int] = ()) -> None:
        self.findings, self._constant_groups = findings, constant_groups
        self.warnings: list[str] = []
        self.remarks: list[str] = []
        self.rounding: Tensor | None = None  # its share of each output's variance

    def add(self, name: str, value: Tensor, error: Any = None, *, skewed: bool = False) -> None:
        """A quantity that is ready, with its standard error or a function that gives it."""
        measure = self.findings.measures[name]
        quantity = Quantity(value, error, measure.axes, measure.per_output, skewed)
        self.findings.quantities[name] = quantity

    def add_moments(
        self,
        outputs: Outputs,
        segments: Segments,
        shift: Tensor,
        scale: Tensor,
        mean: Statistic | None = None,
        variance: Statistic = variance,
    ) -> None:
        """The mean and the variance, which also tell which outputs are `constant`."""
        self.segments, self.scale, self._variance = segments, scale, variance
        self.findings.degrees_of_freedom = segments.degrees_of_freedom
        self.estimate("mean", mean or (lambda means: means["a"]))
        self.estimate("variance", variance, skewed=True)
        centre = self.findings["mean"]
        centre.value = centre.value + shift
        round_off = outputs.round_off(centre.value.detach()) / scale
        spread = variance(segments.means)[0].detach()
        self.constant = spread <= round_off.square()
        self._has_constant = not scale.is_meta and bool(self.constant.any())
        segments.detach(self.constant)
        size = (spread + (centre.value.detach() / scale).square()).sqrt() * scale
        share = (outputs.rounding_noise(size) / scale).square() / spread
        self.rounding = share.masked_fill(self.constant, 0).clamp_max(1)
        self._narrowest = outputs.narrowest
        if self._has_constant:
            self._warn_of_constants(outputs)

    def estimate(
        self,
        name: str,
        statistic: Statistic,
        *,
        known: Known | None = None,
        skewed: bool = False,
    ) -> None:
        """A quantity from the sums, with its error from their segments."""
        self.add_estimate(name, self.segments.estimate(statistic), known=known, skewed=skewed)

    def add_estimate(
        self, name: str, quantity: Quantity, *, known: Known | None = None, skewed: bool = False
    ) -> None:
        """A quantity of the scaled outputs. If it has no unit, it is NaN for a constant output and
        0 for a constant factor."""
        measure = self.findings.measures[name]
        if measure.degree:
            units = self.scale**measure.degree
            quantity = quantity.map(lambda tensor: tensor * units)
        elif measure.per_output:
            if known is None and measure.axes == ("factor",) and self._constant_groups:
                known = self.constant_groups()[:, None], self.scale.new_zeros(())
            quantity = self._masked(quantity, known)
        self.add(name, quantity.value, quantity.error, skewed=skewed)

    def estimate_aggregate(
        self,
        name: str,
        statistic: Statistic,
        of: Statistic | None = None,
        idle: Tensor | None = None,
    ) -> None:
        """With several outputs, an index's mean over them, weighted by their variances.

        The index may be a share `of` another variance, and 0 for other groups than the constant.
        """
        if self.findings.outputs == 1:
            return
        variance, units = of or self._variance, self.output_weights()
        fixed = self.constant_groups() if idle is None else idle

        def aggregate(means: dict[str, Tensor]) -> Tensor:
            weights = variance(means) * units
            shares = statistic(means).nan_to_num(0, 0, 0) @ weights[:, :, None]
            return (shares[:, :, 0] / weights.sum(1, keepdim=True)).masked_fill(fixed, 0)

        self.estimate(f"aggregate_{name}", aggregate, skewed=self.findings[name].skewed)

    def output_weights(self) -> Tensor:
        """What puts the scaled outputs' variances in one unit."""
        scale = self.scale.masked_fill(self.constant, 0)
        return (scale / scale.max()).square()

    def only_cause(self) -> Known | None:
        """The indices of a model without noise, if one group alone varies and so causes all."""
        fixed = self.constant_groups()[:, None]
        if len(fixed) - len(self._constant_groups) != 1:
            return None
        return torch.ones_like(fixed), (~fixed).double()

    def constant_groups(self) -> Tensor:
        mask = np.zeros(len(self.findings.names), dtype=bool)
        mask[list(self._constant_groups)] = True
        return torch.from_numpy(mask).to(self.scale.device)

    def note_dropped(self, dropped: int, among: int, what: str = "blocks of runs") -> None:
        self.findings.dropped = dropped
        if dropped:
            self.warnings.insert(
                0,
                f"Dropped {dropped:,} of {among:,} {what}, for outputs that are not finite. If "
                "failures depend on the factors, the estimates are biased.",
            )

    def finished(self, *, quiet: bool = False) -> Findings:
        """The findings, with the outputs in their own shape."""
        warnings = list(self.warnings)
        if self.rounding is not None and not self.rounding.is_meta:
            warnings += filter(
                None, [rounding_warning(self.findings, self.rounding, self._narrowest)]
            )
        if self.findings.is_stacked and are_alike(self.findings):
            warnings.append(
                "The ensemble's members all gave the same outputs, so the intervals hold none of "
                "the surrogate's own uncertainty. A module runs in eval mode: for dropout, give "
                "each member a mask of its own, as docs/ensembles.md shows."
            )
        for text in () if quiet else warnings:
            warn(text)
        shape = self.findings.output_shape
        quantities = {
            name: quantity.map(lambda tensor: tensor.reshape((*tensor.shape[:-1], *shape)))
            if quantity.per_output
            else quantity
            for name, quantity in self.findings.quantities.items()
        }
        return replace(self.findings, quantities=quantities, notes=warnings + self.remarks)

    def _masked(self, quantity: Quantity, known: Known | None) -> Quantity:
        constant = self.constant
        if known is not None:
            mask, exact = known
            quantity = quantity.map(lambda tensor: tensor.masked_fill(mask, 0))
            quantity.value = torch.where(mask, exact, quantity.value)
        if self._has_constant:
            quantity = quantity.map(lambda tensor: tensor.masked_fill(constant, math.nan))
        return quantity

    def _warn_of_constants(self, outputs: Outputs) -> None:
        text = "The output is"
        if outputs.count > 1:
            places = self.constant.view(outputs.shape).nonzero().squeeze(1).tolist()
            if outputs.names and not outputs.has_members:
                places = [outputs.names[i] for i in self.constant.nonzero()[:, 0].tolist()]
            text = ("Output {} is" if len(places) == 1 else "Outputs {} are").format(
                listing(places)
            )
            if outputs.has_members:
                text = f"With the ensemble's member as the first axis, {text.lower()}"
        text += " constant up to round-off, so any share of the variance is NaN."
        if outputs.precision > torch.finfo(torch.float64).eps:
            text += f" If there is a small real variation, use {option('dtype', torch.float64)}."
        self.warnings.append(text)
