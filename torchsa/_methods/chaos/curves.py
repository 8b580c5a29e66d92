"""Each factor's component of an expansion, as a curve."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsa._methods.chaos.basis import Law
from torchsa._methods.chaos.errors import doubt_of
from torchsa._methods.chaos.expansion import products
from torchsa._methods.chaos.shares import TermShares
from torchsa._methods.fitted.estimate import Estimate
from torchsa._results.report import Report

POINTS = 64


def add_curves(
    report: Report,
    shares: TermShares,
    laws: Sequence[Law | None],
    alone: np.ndarray,
    missed: Tensor,
    deviation: Tensor,
) -> None:
    """`laws` has None for a group of several columns, and `alone` tells each group's own terms."""
    fit, grids = shares.fit, [_grid(law) for law in laws]
    points = max(1, *map(len, grids))
    padded = [np.pad(each, (0, points - len(each)), constant_values=math.nan) for each in grids]
    grid = torch.from_numpy(np.stack(padded)).to(deviation.device)
    curves, errors = [], []
    for values, is_own, lacking in zip(grid, alone, missed, strict=True):
        own = np.append(0, np.flatnonzero(is_own))
        x = values.nan_to_num()[:, None].expand(-1, len(fit.basis.sizes))
        coefficients = shares.coefficients[:, torch.from_numpy(own[1:]).to(x.device)]
        curve = Estimate.of(products(fit.basis, fit.terms[own], x)[1:].T @ coefficients)
        curves.append(curve.value)
        errors.append((curve.squared_error + doubt_of(lacking.sqrt())).sqrt())
    is_unknown = grid.isnan()[:, :, None] | report.constant
    both = (
        (torch.stack(each) * deviation).masked_fill(is_unknown, math.nan)
        for each in (curves, errors)
    )
    report.add("main_effect", *both)
    report.add("grid", grid)
    report.findings.coordinates["point"] = range(points)


def _grid(law: Law | None) -> np.ndarray:
    if law is None:
        return np.empty(0)
    if law.is_category or len(law.values) <= POINTS:
        return law.values
    low, high = law.quantile(np.array([0.5, POINTS - 0.5]) / POINTS)
    return np.linspace(low, high, POINTS)
