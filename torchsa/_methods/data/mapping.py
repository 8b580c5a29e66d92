"""Factor mapping by Monte Carlo filtering: which factors lead to a region of the outputs."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import torch
from scipy.special import kolmogi, kolmogorov
from torch import Tensor

from torchsa._checks import listing, require_fits, warn
from torchsa._engine.batch import widened
from torchsa._engine.model import Model
from torchsa._engine.model_runs import ModelRuns
from torchsa._engine.options import RunOptions
from torchsa._engine.outputs import as_outputs
from torchsa._engine.runs import checked_names
from torchsa._inputs.problem import Problem
from torchsa._inputs.quantiles import quantile_map
from torchsa._methods.data.effects import POINTS
from torchsa._methods.data.given import CURVE_AXES
from torchsa._methods.sample import SampleDesign
from torchsa._results.intervals import Quantity, critical_value
from torchsa._results.result import Result
from torchsa._sampling.random import EDGE

MOST_BINS, FEWEST_BINS, COMFORTABLE_CELLS = 2048, 128, 2**22
FEW_RUNS = 10

Region = Callable[[Tensor], Any]


def factor_mapping(
    model: Model, problem: Problem, n: int = 4096, *, region: Region, **options: Unpack[RunOptions]
) -> Result:
    """Compare each factor's values in the runs inside a region of the outputs and outside it.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors. Groups are not supported.
        n: The number of runs.
        region: A callable from outputs `[rows, *output_shape]` to booleans `[rows]`, or
            `[rows, ...]` for several regions. It must judge each row by itself.
        **options: The run options. The regions are the result's outputs, which `output_names`
            names.

    Returns:
        A result with the Kolmogorov-Smirnov `distance` and its `p_value` (conservative, since
        Sobol' points are more even than random ones), the region's `probability`, each factor's
        `inside_median` and `outside_median`, and the distribution functions `inside` and
        `outside` over `grid`. `mean` and `variance` are those of the region's indicator.
    """
    if not callable(region):
        raise ValueError(f"region must be a function such as lambda y: y > 0, not {region!r}.")
    design = _Sample(problem, n, options.get("seed"))
    given_names = options.pop("output_names", None)
    with ModelRuns(model, design, options) as runs:
        shape = _inside(region, runs.witness.view(-1, *runs.output_shape)).shape[1:]
        region_names = checked_names(given_names, tuple(shape))
        edges, counts = _histograms(runs, design, region, shape)
    quantities = _compared(edges, counts)
    dropped, notes = _checked_sizes(counts[:, :, 0].sum(-1), design.n, region_names)
    for note in notes:
        warn(note)
    return Result(
        method=design._method,
        names=problem.group_names,
        quantities={
            name: quantity.map(lambda t: t.movedim(0, -1).reshape((*t.shape[1:], *shape)))
            if quantity.per_output
            else quantity
            for name, quantity in quantities.items()
        },
        degrees_of_freedom=design.n - 1,
        output_shape=shape,
        output_names=region_names,
        n=design.n,
        evaluations=design.n,
        seed=design.seed,
        settings={},
        coordinates={"point": range(quantities["grid"].value.shape[1])},
        notes=[*notes, "p_value and the intervals are conservative with Sobol' points."],
        dropped=dropped,
    )


class _Sample(SampleDesign):
    """One matrix of Sobol' points."""

    _method = "factor_mapping"

    def __init__(self, problem: Problem, n: int, seed: int | None) -> None:
        super().__init__(problem, n, seed)
        for place, (group, members) in enumerate(problem.groups.items()):
            if len(members) > 1 and place not in problem._constant_groups:
                raise ValueError(
                    f"factor_mapping looks at single factors, so the group {group!r} is not "
                    "supported. Pass the problem without groups."
                )
        self.columns = problem._columns(members[0] for members in problem.groups.values())


def _inside(region: Region, y: Tensor) -> Tensor:
    inside = as_outputs(region(y.clone()), len(y), "What region returns")
    if inside.dtype != torch.bool:
        raise ValueError(f"region must return booleans, as y > 0 does, not {inside.dtype}.")
    return inside.to(y.device)


def _histograms(
    runs: ModelRuns, design: _Sample, region: Region, shape: torch.Size
) -> tuple[Tensor, Tensor]:
    """Upper edges `[factors, bins]`, and counts inside and outside `[2, regions, factors, bins]`.

    The edges are quantiles in the model's own dtype, so equal values always share a bin.
    """
    curves, bins = 2 * shape.numel() * len(design.columns), MOST_BINS
    while bins > FEWEST_BINS and curves * bins > COMFORTABLE_CELLS:
        bins //= 2
    require_fits("The histograms", 8 * curves * bins, "Ask for fewer regions at once.")
    levels = torch.arange(1, bins + 1, dtype=torch.float64, device=runs.device) / bins
    levels = levels[:, None].clamp_max(1 - EDGE).repeat(1, len(design.problem))
    edges = quantile_map(design.problem, runs.device, runs.input_dtype)(levels)
    edges = edges.T[design.columns].double().contiguous()
    counts = edges.new_zeros(2, shape.numel(), *edges.shape)
    for batch in runs.batches():
        y = widened(batch.y).view(-1, *runs.output_shape)
        inside = _inside(region, y).reshape(len(y), -1)
        if batch.start == 0 and not y.is_meta:
            _check_row_by_row(region, y, inside)
        sides = torch.stack([inside.T, ~inside.T])
        sides = sides if batch.valid is None else sides & batch.valid
        x = runs.make_points(batch.start, batch.start + len(y))[:, 0].to(runs.device)
        place = torch.searchsorted(edges, x.T[design.columns].double().contiguous())
        index, weight = torch.broadcast_tensors(
            place.clamp_max_(bins - 1), sides.double()[:, :, None]
        )
        counts.scatter_add_(-1, index, weight)
    runs.check()
    return edges, counts


def _check_row_by_row(region: Region, y: Tensor, inside: Tensor) -> None:
    """Refuse a region such as y > y.mean(), which would move from one batch to the next."""
    for part in inside[:, 0], ~inside[:, 0]:
        if part.sum() > 1 and not _inside(region, y[part]).flatten().equal(inside[part].flatten()):
            raise ValueError(
                "region's answer for a row depends on the other rows, but it sees one batch at a "
                "time. Work out a threshold such as a mean or a quantile beforehand."
            )


def _compared(edges: Tensor, counts: Tensor) -> dict[str, Quantity]:
    """Every quantity, with the regions along a first axis."""
    bins, sizes = edges.shape[1], counts.sum(-1)
    below = counts.cumsum(-1) / sizes[..., None]
    distance = (below[0] - below[1]).abs().amax(-1)
    root = sizes.reciprocal().sum(0).rsqrt()
    # The curves' largest error bounds that of the distance, so the interval also holds at 0.
    error = float(kolmogi(0.05)) / critical_value(0.95, math.inf) / root
    error = error.hypot(error.new_tensor(1 / bins)).where(
        counts.sum((0, 1)).count_nonzero(1) > 1, 0
    )
    scaled = distance * (root + 0.12 + 0.11 / root)  # Stephens 1970
    p_value = torch.from_numpy(kolmogorov(scaled.cpu().numpy())).to(edges.device)
    middle = (below < 0.5).sum(-1, keepdim=True)
    medians = edges.expand_as(below).gather(-1, middle)[..., 0].where(sizes > 0, math.nan)
    total = sizes[:, :, 0].sum(0)
    chance = sizes[0, :, 0] / total
    chance_error = _share_error(chance, total)

    shown = torch.arange(bins // POINTS // 2 - 1, bins, bins // POINTS, device=edges.device)
    grid = edges[:, shown]
    repeated = grid.diff(prepend=grid[:, :1] * math.nan) == 0
    order = repeated.byte().argsort(stable=True)[:, : int((~repeated).sum(1).max())]
    grid, curves = (
        values.masked_fill(repeated, math.nan).gather(-1, order.expand(*values.shape[:-1], -1))
        for values in (grid, below[..., shown])
    )
    curve_errors = _share_error(curves, sizes[..., None])
    return {
        "distance": Quantity(distance, error.where(distance.isfinite(), math.nan)),
        "inside_median": Quantity(medians[0]),
        "outside_median": Quantity(medians[1]),
        "p_value": Quantity(p_value),
        "probability": Quantity(chance, chance_error, ()),
        "mean": Quantity(chance, chance_error, ()),
        "variance": Quantity(
            chance * (1 - chance), chance_error * ((1 - 2 * chance).abs() + chance_error), ()
        ),
        "inside": Quantity(curves[0], curve_errors[0], CURVE_AXES),
        "outside": Quantity(curves[1], curve_errors[1], CURVE_AXES),
        "grid": Quantity(grid, None, CURVE_AXES, per_output=False),
    }


def _share_error(share: Tensor, runs: Tensor) -> Tensor:
    """The binomial error, kept from vanishing at 0 and 1 (Agresti and Coull 1998)."""
    padded = (share * runs + 2) / (runs + 4)
    return (padded * (1 - padded) / runs).sqrt()


def _checked_sizes(sizes: Tensor, n: int, names: tuple[str, ...] | None) -> tuple[int, list[str]]:
    """How many runs were dropped, and what to say of the `[2, regions]` counts of the rest."""
    dropped, notes = n - int(sizes[:, 0].sum()), []
    if dropped == n:
        raise ValueError("No run has finite outputs. Mend the model, or narrow the factors.")
    if dropped:
        notes.append(
            f"Dropped {dropped:,} of {n:,} runs, for outputs that are not finite. If failures "
            "depend on the factors, the estimates are biased."
        )
    fewest = sizes.amin(0)
    for mask, fault in (
        (sizes[0] == 0, "No run is inside {}, so the distances are NaN."),
        (sizes[1] == 0, "Every run is inside {}, so the distances are NaN."),
        ((fewest > 0) & (fewest < FEW_RUNS), f"Under {FEW_RUNS} runs are on one side of {{}}."),
    ):
        if places := mask.nonzero()[:, 0].tolist():
            which = listing(names[i] if names else i for i in places)
            which = "the region" if len(mask) == 1 else f"region {which}"
            notes.append(f"{fault.format(which)} Move the region's bounds, or raise n.")
    return dropped, notes
