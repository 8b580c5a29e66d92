"""From a pick-freeze study's settings to its plan and its analysis."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS, whole_number
from torchsa._engine.analysis import Analysis
from torchsa._engine.batch import Batch
from torchsa._engine.plan import Draw, Plan, checked_size
from torchsa._engine.sums import FEWEST_SEGMENTS, segment_count, term_shapes
from torchsa._inputs.factors import Factors
from torchsa._methods.fitted.terms import Bases
from torchsa._methods.sobol.analysis import report_indices
from torchsa._methods.sobol.estimators import FITTED
from torchsa._methods.sobol.measures import SOBOL
from torchsa._methods.sobol.reduce import BlockReducer
from torchsa._methods.sobol.settings import Settings
from torchsa._methods.sobol.subsets import Subsets
from torchsa._models.outputs import AS_THEY_ARE, Transform
from torchsa._sampling.layout import Layout
from torchsa._sampling.random import LatinHypercubePoints, MonteCarloPoints
from torchsa._sampling.sobol import SobolPoints, note_balance

TRANSFORMS = {
    None: AS_THEY_ARE,
    "log": Transform(torch.log, f"{AS_THEY_ARE.fault}, or not positive as a logarithm needs"),
    "rank": Transform(has_step=True),  # the ranks are taken once all outputs are in
}


class PickFreeze:
    """Blocks of A, AB_1..AB_k, [BA_1..BA_k], B, with whatever rows the settings add."""

    def __init__(self, factors: Factors, n: int, seed: int, settings: Settings) -> None:
        n, self._subsets, masks = checked_size(n), None, None
        if settings.subsets is not None:
            interactions = settings.interactions and settings.has_b
            self._subsets = Subsets(factors, settings.subsets, interactions)
            settings, masks = replace(settings, subsets=self._subsets.members), self._subsets.masks
        stairs = settings.scheme == "winding"
        layout = Layout(settings.parts, factors.group_of, sets=masks, stairs=stairs)
        _check_size(n, settings, layout)
        draw = _draw(settings, n, factors, layout.matrices, seed)
        can_grow = settings.sampler != "latin_hypercube"
        self.settings = settings
        self.plan = Plan(
            SOBOL,
            factors,
            n,
            seed,
            layout,
            draw,
            settings.record(),
            settings.replicates,
            can_grow=can_grow,
        )

    def analysis(self, settings: Settings | None = None) -> Analysis:
        """With its own settings, or with others that need no other rows."""
        plan = self.plan if settings is None else replace(self.plan, settings=settings.record())
        settings = settings or self.settings
        if FITTED in settings.estimator and plan.factors.dependence:
            raise ValueError(
                "The fitted estimator needs independent factors, also within a group, and these "
                "are dependent. Use the default estimator."
            )
        segments = settings.replicates or FEWEST_SEGMENTS
        bases = Bases(plan.factors, segments) if FITTED in settings.estimator else None
        return Analysis(
            plan,
            BlockReducer.of(settings, plan.layout, bases),
            partial(report_indices, settings, self._subsets, bases),
            watched=("first_order", "total_order"),
            transform=TRANSFORMS[settings.transform],
        )


def _check_size(n: int, settings: Settings, layout: Layout) -> None:
    replicates = settings.replicates or 1
    whole_number("n", n, maximum=MAX_POINTS if settings.scramble else MAX_POINTS - 1)
    if n < replicates or (n % replicates and settings.sampler == "latin_hypercube"):
        raise ValueError(
            f"n={n} base rows cannot be shared among {replicates} replicates: make n a multiple "
            f"of {replicates}."
        )
    if settings.second_order or settings.pair_totals:  # refuse their sums before any run is made
        example = Batch(0, torch.empty(1, layout.rows, 1, device="cpu"))
        segment_count(term_shapes(BlockReducer.of(settings, layout), example), settings.replicates)
    if settings.sampler == "sobol":
        note_balance(n, settings.replicates)


def _draw(settings: Settings, n: int, factors: Factors, matrices: int, seed: int) -> Draw:
    replicates, shape = settings.replicates or 1, (len(factors), matrices, seed)
    if settings.sampler == "sobol":
        options = {"scramble": settings.scramble, "pairing": settings.pairing}
        options["has_fields"] = factors.layout.has_fields
        draw = SobolPoints(*shape, replicates=replicates, **options).draw
    elif settings.sampler == "monte_carlo":
        draw = MonteCarloPoints(*shape).draw
    else:
        draw = LatinHypercubePoints(*shape, n // replicates, replicates).draw
    return partial(_exchanged, draw) if settings.triplet == "BA" else draw


def _exchanged(draw: Draw, start: int, stop: int, device: torch.device) -> Tensor:
    points = draw(start, stop, device)
    return torch.cat([points[:, :2].flip(1), points[:, 2:]], 1)
