"""Factor mapping by Monte Carlo filtering: which factors lead to a region of the outputs."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Unpack

import torch
from scipy.special import kolmogi, kolmogorov
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result, result_of
from torchsa._checks import listing, require_fits
from torchsa._devices import accumulate
from torchsa._engine.batch import widened
from torchsa._engine.options import RunOptions
from torchsa._engine.runner import Runner, running
from torchsa._inputs.factors import Factors
from torchsa._inputs.quantiles import quantile_map
from torchsa._inputs.shown import result_settings
from torchsa._methods.given.effects import POINTS
from torchsa._methods.sample import sample_plan
from torchsa._models.arrays import as_dict, as_outputs
from torchsa._models.labels import checked_names
from torchsa._models.model import ModelFunction
from torchsa._results.findings import Findings
from torchsa._results.measures import CURVE_AXES, GRID, Measure, Method, detail
from torchsa._results.quantity import critical_value
from torchsa._results.report import Report
from torchsa._sampling.random import EDGE

MOST_BINS, FEWEST_BINS, COMFORTABLE_CELLS = 2048, 128, 2**22
FEW_RUNS = 10

Region = Callable[[Tensor], Any]

FACTOR_MAPPING = Method(
    "factor_mapping",
    (
        Measure(
            "distance",
            "how far a factor's distributions inside and outside the region lie apart",
            priority=1,
        ),
        Measure("p_value", "the chance of such a distance for a factor without any effect"),
        detail("inside_median", "the factor's median in the runs inside the region", "factor"),
        detail("outside_median", "its median in the others", "factor"),
        detail("probability", "the share of the runs that are inside the region"),
        detail("inside", "the factor's distribution function inside", *CURVE_AXES)._replace(
            plot="mapping"
        ),
        detail("outside", "its distribution function outside", *CURVE_AXES),
        GRID,
    ),
)


def factor_mapping(
    model: ModelFunction,
    problem: Problem,
    n: int = 4096,
    *,
    region: Region,
    **options: Unpack[RunOptions],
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

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem.uniform(2)
        >>> result = sa.factor_mapping(lambda x: x[:, 0], problem, region=lambda y: y > 0.8, seed=0)
        >>> round(result.probability.item(), 2), result.inside_median.numpy().round(1)
        (0.2, array([0.9, 0.5]))

    References:
        Saltelli et al. (2008), who call it Monte Carlo filtering; see docs/bibliography.md.
    """
    if not callable(region):
        raise ValueError(f"region must be a function such as lambda y: y > 0, not {region!r}.")
    factors = factors_of(problem)
    plan = sample_plan(FACTOR_MAPPING, factors, n, options.get("seed"))
    columns, given_names = _single_columns(factors), options.pop("output_names", None)
    with running(model, plan, options) as runs:
        region = _on_dicts(region, runs) if runs.model.parts else region
        is_stacked = runs.outputs.has_members
        judge = _as_the_model_gives(partial(_by_member, region) if is_stacked else region, runs)
        shape = _inside(judge, runs.witness.y.view(-1, *runs.outputs.shape)).shape[1:]
        names = checked_names(given_names, tuple(shape[1:] if is_stacked else shape))
        edges, counts = _histograms(runs, columns, judge, shape)
    facts = factors.group_names, tuple(shape), names, plan.n, plan.n, plan.seed
    findings = Findings(FACTOR_MAPPING.name, *facts, {}, {}, FACTOR_MAPPING.measure_of, plan.n - 1)
    findings.is_stacked = is_stacked
    findings.settings = result_settings(factors)
    report = Report(findings)
    report.remarks += runs.notes
    for name, parts in _compared(edges, counts).items():
        is_per_region = findings.measures[name].per_output
        report.add(name, *(part.movedim(0, -1) if is_per_region else part for part in parts))
    findings.coordinates["point"] = range(findings["grid"].value.shape[1])
    _check_sizes(report, counts[:, :, 0].sum(-1))
    report.remarks += factors.notes
    report.remarks.append("p_value and the intervals are conservative with Sobol' points.")
    return result_of(report.finished())


def _single_columns(factors: Factors) -> list[int]:
    for place, (group, members) in enumerate(factors.members.items()):
        if len(members) > 1 and place not in factors.constant_groups:
            raise ValueError(
                f"factor_mapping looks at single factors, so the group {group!r} is not "
                "supported. Pass the problem without groups."
            )
    return factors.columns(members[0] for members in factors.members.values())


def _on_dicts(region: Callable[[Any], Any], runs: Runner) -> Region:
    return lambda y: region(as_dict(y, runs.model.parts))


def _as_the_model_gives(region: Region, runs: Runner) -> Region:
    """The region on outputs of the model's own dtype and device, or on float64 if it needs that."""
    outputs = runs.outputs

    def judge(y: Tensor) -> Any:
        return region(y.to(outputs.raw_dtype).to(outputs.raw_device))

    if outputs.raw_dtype.is_floating_point:
        with suppress(RuntimeError):
            judge(runs.witness.y.view(-1, *outputs.shape).clone())
            return judge
    return region


def _by_member(region: Region, y: Tensor) -> Tensor:
    """The region on each member's outputs, as if they were runs of their own."""
    return _inside(region, y.flatten(0, 1)).unflatten(0, y.shape[:2])


def _inside(region: Region, y: Tensor) -> Tensor:
    inside = as_outputs(region(y.clone()), len(y), "What region returns")
    if inside.dtype != torch.bool:
        raise ValueError(f"region must return booleans, as y > 0 does, not {inside.dtype}.")
    return inside.to(y.device)


def _histograms(
    runs: Runner, columns: list[int], region: Region, shape: torch.Size
) -> tuple[Tensor, Tensor]:
    """Upper edges `[factors, bins]`, and counts inside and outside `[2, regions, factors, bins]`.

    The edges are quantiles in the model's own dtype, so equal values always share a bin.
    """
    factors, device = runs.plan.factors, runs.outputs.device
    curves, bins = 2 * shape.numel() * len(columns), MOST_BINS
    while bins > FEWEST_BINS and curves * bins > COMFORTABLE_CELLS:
        bins //= 2
    require_fits("The histograms", 8 * curves * bins, "Ask for fewer regions at once.")
    chosen = torch.tensor(columns, device=device)
    levels = torch.arange(1, bins + 1, dtype=torch.float64, device=device) / bins
    levels = levels[:, None].clamp_max(1 - EDGE).repeat(1, len(factors))
    edges = quantile_map(factors, device, runs.witness.dtype)(levels)
    edges = edges.T[chosen].double().contiguous()
    counts = edges.new_zeros(2, shape.numel(), *edges.shape)
    for batch in runs.batches():
        y = widened(batch.y).view(-1, *runs.outputs.shape)
        inside = _inside(region, y).reshape(len(y), -1)
        if batch.start == 0 and not y.is_meta:
            _check_row_by_row(region, y, inside)
        sides = torch.stack([inside.T, ~inside.T])
        sides = sides if batch.valid is None else sides & batch.valid
        assert batch.points is not None
        x = batch.points.values[:, 0].to(device)
        place = torch.searchsorted(edges, x.T[chosen].double().contiguous())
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


def _compared(edges: Tensor, counts: Tensor) -> dict[str, tuple[Tensor, ...]]:
    """Every quantity and any standard error, with the regions along a first axis."""
    bins, sizes = edges.shape[1], counts.sum(-1)
    below = accumulate(counts.clone()) / sizes[..., None]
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
        "distance": (distance, error.where(distance.isfinite(), math.nan)),
        "inside_median": (medians[0],),
        "outside_median": (medians[1],),
        "p_value": (p_value,),
        "probability": (chance, chance_error),
        "mean": (chance, chance_error),
        "variance": (chance * (1 - chance), chance_error * ((1 - 2 * chance).abs() + chance_error)),
        "inside": (curves[0], curve_errors[0]),
        "outside": (curves[1], curve_errors[1]),
        "grid": (grid,),
    }


def _share_error(share: Tensor, runs: Tensor) -> Tensor:
    """The binomial error, kept from vanishing at 0 and 1 (Agresti and Coull 1998)."""
    padded = (share * runs + 2) / (runs + 4)
    return (padded * (1 - padded) / runs).sqrt()


def _check_sizes(report: Report, sizes: Tensor) -> None:
    """Say what is amiss with the counts of runs inside and outside, `[2, regions]`."""
    n, names, kept = report.findings.n, report.findings.output_names, int(sizes[:, 0].sum())
    if not kept:
        raise ValueError("No run has finite outputs. Mend the model, or narrow the factors.")
    report.note_dropped(n - kept, n, "runs")
    if report.findings.is_stacked:  # a region is amiss if it is so for any member
        sizes = sizes.view(2, report.findings.output_shape[0], -1).amin(1)
    fewest = sizes.amin(0)
    for mask, fault in (
        (sizes[0] == 0, "No run is inside {}, so the distances are NaN."),
        (sizes[1] == 0, "Every run is inside {}, so the distances are NaN."),
        ((fewest > 0) & (fewest < FEW_RUNS), f"Under {FEW_RUNS} runs are on one side of {{}}."),
    ):
        if places := mask.nonzero()[:, 0].tolist():
            which = listing(names[i] if names else i for i in places)
            which = "the region" if len(mask) == 1 else f"region {which}"
            report.warnings.append(f"{fault.format(which)} Move the region's bounds, or raise n.")
