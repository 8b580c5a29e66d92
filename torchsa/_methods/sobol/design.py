"""The pick-freeze design, for use with a model at hand or one that runs elsewhere."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsa._checks import MAX_POINTS, suggestion, whole_number
from torchsa._engine.batch import Reducer
from torchsa._engine.design import Design, PointMaker
from torchsa._engine.options import OnInvalid
from torchsa._engine.ranked import ranked
from torchsa._engine.runs import Runs, StoredRuns
from torchsa._engine.sums import Sums, segment_count, term_shapes
from torchsa._inputs.problem import Problem
from torchsa._methods.sobol.analysis import report_indices
from torchsa._methods.sobol.order import check_run_order
from torchsa._methods.sobol.recovery import recover_layout
from torchsa._methods.sobol.reduce import BlockReducer
from torchsa._methods.sobol.settings import Settings
from torchsa._methods.sobol.subsets import Subsets
from torchsa._results.result import Result
from torchsa._sampling.layout import Layout
from torchsa._sampling.random import LatinHypercubePoints, MonteCarloPoints
from torchsa._sampling.sobol import SobolPoints, note_balance


class SobolDesign(Design):
    """The rows that `sobol` runs with the same problem, n, seed and design options.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`. Each
    block of rows is A, AB_1..AB_k, [BA_1..BA_k], B, as in SALib.
    """

    _method = "sobol"

    def __init__(
        self, problem: Problem, n: int = 4096, seed: int | None = None, **options: Any
    ) -> None:
        super().__init__(problem, n, seed)
        known = Settings.__dataclass_fields__.keys()
        for name in options.keys() - known:
            raise TypeError(f"There is no design option {name!r}." + suggestion(name, known))
        self._given: Tensor | None = None
        self._choose(Settings(**options))
        self._check_size()

    @classmethod
    def from_samples(cls, problem: Problem, x: Any) -> Self:
        """The design whose rows are `x`, made by SALib or by `samples`.

        The layout is recovered from the rows, and every row is checked against it.
        """
        design = cls(problem, 2, seed=0)
        settings, design._given = recover_layout(problem, x)
        design.n, design.seed = len(design._given), None
        design._choose(settings)
        return design

    def analyze(
        self,
        y: Any,
        *,
        estimator: str | Sequence[str] | None = None,
        centered: bool | None = None,
        transform: str | None = None,
        second_order: bool | None = None,
        pair_totals: bool | None = None,
        on_invalid: OnInvalid = "raise",
        output_names: Sequence[str] | None = None,
        check_order: bool = True,
    ) -> Result:
        """The indices from outputs `y`, `[evaluations, *output_shape]`, in the rows' order.

        The first five options replace the design's own, as far as its rows allow. Outputs that
        plainly do not follow the rows are refused, unless `check_order` is False.
        """
        changes: dict[str, Any] = {
            "estimator": estimator,
            "centered": centered,
            "transform": transform,
            "second_order": second_order,
            "pair_totals": pair_totals,
        }
        changes = {name: value for name, value in changes.items() if value is not None}
        design = copy.copy(self)
        design._choices = replace(self._choices, **changes)
        if not set(design._choices.parts) <= set(self._layout.parts):
            asked = ", ".join(f"{name}={value!r}" for name, value in changes.items())
            raise ValueError(f"{asked} needs rows that this design lacks: pass it to SobolDesign.")
        runs = StoredRuns(design, y, on_invalid, output_names, design._choices.transform == "log")
        if check_order and self._choices.has_b:
            check_run_order(runs)
        return design._analyze_at_once(runs)

    def _analyze_at_once(self, runs: Runs) -> Result:
        runs, notes = ranked(runs) if self._choices.transform == "rank" else (runs, [])
        sums = Sums.of(runs, self._reducer, self._choices.replicates)
        return report_indices(self, runs, sums).result(notes)

    @property
    def _reducer(self) -> Reducer:
        return BlockReducer.of(self._choices, self._layout)

    def _choose(self, settings: Settings) -> None:
        self._subsets = masks = None
        if settings.subsets is not None:
            interactions = settings.interactions and settings.has_b
            self._subsets = Subsets(self.problem, settings.subsets, interactions)
            settings, masks = replace(settings, subsets=self._subsets.members), self._subsets.masks
        self._choices = settings
        self._layout = Layout(
            settings.parts, self.problem._group_of, sets=masks, stairs=settings.scheme == "winding"
        )

    def _check_size(self) -> None:
        settings, replicates = self._choices, self._choices.replicates or 1
        whole_number("n", self.n, maximum=MAX_POINTS - (not settings.scramble))
        if self.n < replicates or (self.n % replicates and settings.sampler == "latin_hypercube"):
            raise ValueError(
                f"n={self.n} base rows cannot be shared among {replicates} replicates: make n "
                f"a multiple of {replicates}."
            )
        segment_count(term_shapes(self._reducer, self._layout.rows, 1), settings.replicates)
        if settings.sampler == "sobol":
            note_balance(self.n, settings.replicates)

    def _settings(self) -> dict[str, Any]:
        return self._choices.record()

    @functools.cached_property
    def _points(self) -> SobolPoints | MonteCarloPoints:
        settings, replicates = self._choices, self._choices.replicates or 1
        assert self.seed is not None
        shape = len(self.problem), self._layout.matrices, self.seed
        if settings.sampler == "monte_carlo":
            return MonteCarloPoints(*shape)
        if settings.sampler == "latin_hypercube":
            return LatinHypercubePoints(*shape, self.n // replicates, replicates)
        return SobolPoints(
            *shape, scramble=settings.scramble, pairing=settings.pairing, replicates=replicates
        )

    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        points = self._points.draw(start, stop, device)
        if self._choices.triplet == "BA":
            return torch.cat([points[:, :2].flip(1), points[:, 2:]], 1)
        return points

    def _first_rows(self, points: Tensor) -> Tensor:
        return points[:, 0]

    def _point_maker(self, device: torch.device, dtype: torch.dtype) -> PointMaker:
        if (given := self._given) is not None:
            return lambda start, stop: given[start:stop].to(dtype).to(device)
        return super()._point_maker(device, dtype)
