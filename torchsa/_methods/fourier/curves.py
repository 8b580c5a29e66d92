"""What the Fourier designs share: rows that lie on closed curves, repeated for intervals."""

from abc import ABC, abstractmethod
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._checks import MAX_REPLICATES, whole_number
from torchsa._devices import sent
from torchsa._engine.plan import Plan, checked_size
from torchsa._inputs.seed import are_seeds
from torchsa._methods.flags import REPLICATES_FLAG
from torchsa._methods.fourier.shares import Shares
from torchsa._results.measures import Flag, Method
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.random import EDGE
from torchsa._sampling.seeds import bit_stream, resolve_seed
from torchsa._wording import either, method

REPLICATES = 4
ROWS_PER_HARMONIC = 4  # with no more, chance alone puts half of the variance in the harmonics
FLAGS = (REPLICATES_FLAG, Flag("harmonics", "how many harmonics make up a factor's effect"))


class Curves(ABC):
    """Curves of n rows each, one after another. A block is one row.

    Only the factors that vary have a place in the spectrum, and each has its own random phase on
    each curve. Every row is then uniform on the cube, and terms that share a frequency cancel
    on average: their interference is noise that the replicates show.
    """

    harmonics: int
    method: Method
    per_replicate = 1  # curves
    bridges_holes = False

    def __init__(self, problem: Problem, n: int | None, seed: int | None, replicates: int) -> None:
        self.problem, self.factors = problem, factors_of(problem)
        self.n, self.seed = checked_size(2 if n is None else n), resolve_seed(seed)
        self.replicates = whole_number("replicates", replicates, 1, MAX_REPLICATES)
        self._columns = np.flatnonzero([not each.is_constant for each in self.factors.marginals])
        self.varying = len(self._columns)
        if not self.varying:
            raise ValueError("Every factor is constant. Give at least one a distribution.")
        if are_seeds(self.factors.distributions).any():
            raise ValueError(
                f"{self.method.name} needs an output that changes slowly along each factor, and a "
                f"Seed makes it jump. Use {method('sobol')} or {method('indices')}."
            )
        self.groups = np.asarray(self.factors.group_of)[self._columns]
        sizes = np.bincount(self.groups)
        if sizes.max() > 1:
            group = self.factors.group_names[sizes.argmax()]
            raise ValueError(
                f"{self.method.name} cannot treat the group {group!r} "
                "as one factor: a single curve does not fill the space of several. Use "
                f"{method('sobol')}, or a problem without groups."
            )

    def plan(self) -> Plan:
        layout = Layout([Part(0)], self.factors.group_of)
        fields = self.factors, self.n, self.seed, layout, self._unit_points, self.settings()
        return Plan(self.method, *fields, repeats=self.count)

    @abstractmethod
    def turns(self, curve: np.ndarray, step: np.ndarray, device: torch.device) -> Tensor:
        """Each varying factor's angle in turns, `[rows, varying]`, at these steps of curves."""

    @abstractmethod
    def bands(self, z: Tensor, curves: range, kept: np.ndarray | None) -> dict[str, Tensor]:
        """Variances `[outputs, curves, factors on a curve]` from `z`, `[outputs, curves, n]`.

        "first_order" and "total_order" are the indices' numerators. `kept` marks the rows that
        did not fail, if some did and the design bridges holes.
        """

    def add_indices(self, shares: Shares) -> None:
        """Every index among the bands, widened by the band that bounds its bias."""
        for name in ("first_order", "total_order"):
            if name in shares.bands:
                shares.add(name, itemgetter(f"{name}_bias"))

    @property
    def count(self) -> int:
        return self.replicates * self.per_replicate

    def settings(self) -> dict[str, Any]:
        return {"harmonics": self.harmonics, "replicates": self.replicates}

    def _bits(self, key: int, *shape: int) -> np.ndarray:
        return bit_stream(self.seed, key).random_raw(shape)

    @cached_property
    def phases(self) -> np.ndarray:
        """In turns, `[curves, varying]`."""
        return (self._bits(0, self.count, self.varying) >> np.uint64(11)) * 2.0**-53

    def _unit_points(self, start: int, stop: int, device: torch.device) -> Tensor:
        turns = self.turns(*np.divmod(np.arange(start, stop), self.n), device)
        # The triangle wave arcsin(sin s), which visits all of (0, 1) evenly.
        points = turns.frac_().sub_(0.5).abs_().mul_(2).clamp_(EDGE, 1 - EDGE)
        if self.varying < len(self.factors):
            columns = sent(self._columns, device)
            middle = points.new_full((len(points), len(self.factors)), 0.5)
            points = middle.index_copy_(1, columns, points)
        return points[:, None]


class FrequencyCurves(Curves):
    """Curves along which each factor oscillates at a whole frequency of its own."""

    frequencies: np.ndarray  # [curves, varying]

    def turns(self, curve: np.ndarray, step: np.ndarray, device: torch.device) -> Tensor:
        met = slice(curve[0], curve[-1] + 1)
        rates, phases, index, steps = (
            sent(array, device)
            for array in (self.frequencies[met] / self.n, self.phases[met], curve - curve[0], step)
        )
        turns = rates.index_select(0, index).mul_(steps.double()[:, None])
        return turns.add_(phases.index_select(0, index))

    def _require_points(self, fewest: int, reason: str) -> None:
        if self.n < fewest:
            raise ValueError(
                f"n={self.n} is too few points for {self.varying:,} factors and {self.harmonics} "
                f"harmonics: {reason}. The smallest that serves is n={fewest}; "
                f"{either('n=None', 'leaving out -n')} picks a good size."
            )
