"""Telling when the model's own rounding shows in a result."""

import torch
from torch import Tensor

from torchsa._results.findings import Findings

UNSEEN = 5e-5  # of the variance: below a table's last digit
MUCH = 0.01  # of the variance, which lowers every other share
VISIBLE_IN_VALUE, VISIBLE_IN_MARGIN = 0.1, 0.5


def rounding_warning(findings: Findings, share: Tensor, dtype: torch.dtype) -> str | None:
    """`share` is the part of each output's variance that is rounding, 0 for a constant one."""
    if not (share > UNSEEN).any():
        return None
    raised = [
        each.name
        for each in findings.present()
        if each.has_noise and _shows(findings, each.name, share)
    ]
    if not raised and not (share > MUCH).any():
        return None
    effect = (
        f"small values of {raised[0]} are too high" if raised else "the factors' shares are too low"
    )
    wider = "float32 without autocast or TF32" if dtype.itemsize < 4 else "float64"
    return (
        f"Rounding, at the precision of {dtype}, causes up to {share.max():.2g} of the variance, "
        f"so {effect}. Run the model in {wider}, or take any large offset out of its output."
    )


def _shows(findings: Findings, name: str, share: Tensor) -> bool:
    value, margin = findings[name].value.detach(), findings.margins(name)[0]
    added = share.where(share > UNSEEN, 0)
    if findings.measure(name).degree:  # a size in the output's units
        added = (added * findings["variance"].value.detach()).sqrt()
        return bool(((value > 0) & (added > value / 2)).any())
    is_visible = (added > VISIBLE_IN_VALUE * value) | (added > VISIBLE_IN_MARGIN * margin)
    return bool(((value > 0) & (margin > 0) & is_visible).any())
