"""Recovering the layout of rows that were made elsewhere."""

from typing import Any

import torch
from torch import Tensor

from torchsa._checks import listing, warn
from torchsa._devices import CHUNK_VALUES
from torchsa._inputs.factors import Factors
from torchsa._methods.sobol.settings import Settings
from torchsa._models.arrays import as_outputs
from torchsa._sampling.layout import Layout

_CANDIDATES: list[dict[str, Any]] = [
    {},
    {"second_order": True},
    {"totals_only": True},
    {"estimator": "owen"},
    {"estimator": "owen", "second_order": True},
    {"scheme": "winding"},
    *(
        {"scheme": scheme, "resamples": count}
        for count in (2, 3, 4)
        for scheme in ("radial", "winding")
    ),
]


def recover_layout(factors: Factors, samples: Any) -> tuple[Settings, Tensor]:
    """The settings that lay rows out as `samples` has them, and its points `[n, matrices, k]`."""
    x = _as_rows(factors, samples)
    best: tuple[float, int, int] | None = None
    for options in _CANDIDATES:
        settings = Settings(**options)
        layout = Layout(settings.parts, factors.group_of, stairs=settings.scheme == "winding")
        blocks = x[: len(x) - len(x) % layout.rows].unflatten(0, (-1, layout.rows))
        if len(blocks) < 2:
            continue
        points = _points_of(blocks, layout)
        matching = _matching_rows(blocks, points, layout)
        if matching == len(x):
            _warn_of_strays(factors, points)
            return settings, points
        if best is None or matching > best[1]:
            best = matching / layout.rows, matching, layout.rows
    groups = len(factors.group_names)
    detail = "Check the problem's groups and the order of its factors, and that no row is missing."
    if best is not None and best[0] >= 2:
        detail = (
            f"They follow blocks of {best[2]} until row {best[1]:,} (from 0), which is changed, "
            "out of order or in an incomplete block."
        )
    raise ValueError(
        f"These {len(x):,} rows are not a pick-freeze design for {groups} groups, which has two "
        f"or more blocks of {groups + 2} rows (A, AB_1..AB_{groups}, B) or of {2 * groups + 2}. "
        + detail
    )


def _as_rows(factors: Factors, samples: Any) -> Tensor:
    if not hasattr(samples, "__len__") or isinstance(samples, str):
        raise ValueError(f"x must be an array of the design's rows, not {samples!r}.")
    x = as_outputs(samples, len(samples), "x").detach().cpu()
    if x.ndim != 2 or x.shape[1] != len(factors):
        raise ValueError(f"x has shape {list(x.shape)}; it must be [rows, {len(factors)}].")
    columns = [str(column) for column in getattr(samples, "columns", ())]
    if set(columns) == set(factors.names):
        x = x[:, [columns.index(name) for name in factors.names]]
    if not x.isfinite().all():
        row = int(x.isfinite().all(1).logical_not().nonzero()[0])
        raise ValueError(f"Row {row:,} (from 0) of x holds NaN or infinity.")
    return x if x.is_floating_point() else x.double()


def _points_of(blocks: Tensor, layout: Layout) -> Tensor:
    points = blocks.new_empty(len(blocks), layout.matrices, blocks.shape[2])
    owner, columns = (
        layout.owner(blocks.device),
        torch.arange(blocks.shape[2], device=blocks.device),
    )
    for part, span in layout.spans.items():
        if part.donor is None:
            points[:, part.base] = blocks[:, span.start]
        else:
            points[:, part.donor] = blocks[:, span.start + owner, columns]
    return points


def _matching_rows(blocks: Tensor, points: Tensor, layout: Layout) -> int:
    """How many rows, from the first on, the layout reproduces."""
    step = max(CHUNK_VALUES // blocks[0].numel(), 1)
    for start in range(0, len(blocks), step):
        given = blocks[start : start + step]
        expected = torch.empty_like(given)
        layout.filler(range(layout.rows), expected)(points[start : start + step])
        wrong = (expected != given).any(2).flatten().nonzero()
        if len(wrong):
            return start * layout.rows + int(wrong[0])
    return len(blocks) * layout.rows


def _warn_of_strays(factors: Factors, points: Tensor) -> None:
    ends = zip(points.amin((0, 1)).tolist(), points.amax((0, 1)).tolist(), strict=True)
    strays = []
    for name, marginal, (least, most) in zip(factors.names, factors.marginals, ends, strict=True):
        low, high = marginal.support
        slack = 1e-4 * max(abs(least), abs(most))  # files hold rounded values
        if least < low - slack or most > high + slack:
            strays.append(name)
    if strays:
        warn(
            f"x has values that {listing(strays)} cannot take. The indices describe the rows as "
            "they are: check that the columns are in the problem's order."
        )
