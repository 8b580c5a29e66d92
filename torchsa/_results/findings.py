"""All that a `Result` holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchsa._checks import listing, suggestion
from torchsa._results.measures import PAIR_AXES, Measure
from torchsa._results.quantity import Quantity, critical_value, upper_margin

_HOW_TO_GET = {
    "first_order": " Use indices(), or sobol() with a radial design that is not totals-only.",
    "total_order": " Use indices(), sobol() or efast().",
    "second_order": " Pass second_order=True to sobol().",
    "pair_total": " Pass pair_totals=True to sobol().",
}


@dataclass(eq=False)
class Findings:
    """A method's quantities, what they mean, and how they were made."""

    method: str
    names: Sequence[str]
    output_shape: tuple[int, ...]
    output_names: Sequence[str] | None
    n: int
    evaluations: int
    seed: int | None
    settings: dict[str, Any]
    quantities: dict[str, Quantity] = field(default_factory=dict)
    measures: Mapping[str, Measure] = field(default_factory=dict)
    degrees_of_freedom: float = math.inf
    coordinates: dict[str, Sequence[Any]] = field(default_factory=dict)  # of the other axes
    notes: Sequence[str] = ()
    dropped: int = 0
    gradient_evaluations: int = 0
    shortcut: bool = False
    converged: bool | None = None
    history: Sequence["Findings"] = ()
    members: Sequence["Findings"] = ()  # of an ensemble, whose mean these findings are
    is_stacked: bool = False  # whether the members are still the first axis of `output_shape`

    def __post_init__(self) -> None:
        self.names, self.output_shape = tuple(self.names), tuple(self.output_shape)
        if not isinstance(self.output_names, tuple | None):  # a tuple may know their arrangement
            self.output_names = tuple(self.output_names)
        self.coordinates = {axis: tuple(each) for axis, each in (self.coordinates or {}).items()}
        self.notes, self.settings = tuple(self.notes), dict(self.settings)

    def __getitem__(self, name: str) -> Quantity:
        if name not in self.quantities:
            advice = _HOW_TO_GET.get(name) or suggestion(name, self.quantities)
            raise ValueError(
                f"This {self.method} result has no {name!r}, only "
                f"{listing(self.quantities, 20)}.{advice}"
            )
        return self.quantities[name]

    @property
    def outputs(self) -> int:
        return math.prod(self.output_shape)

    def measure(self, name: str) -> Measure:
        """What a quantity means. One that a later release has stored means nothing special."""
        return self.measures.get(name) or Measure(name, "", is_explained=False)

    def present(self) -> list[Measure]:
        """The measures that there are quantities for, as the method lists them."""
        return [measure for name, measure in self.measures.items() if name in self.quantities]

    def most_telling(self, names: Sequence[str]) -> str:
        """The one among these quantities that best tells importance, or else the first."""
        return max(names, key=lambda name: self.measure(name).priority)

    def labels(self, axis: str) -> Sequence[Any]:
        return self.names if axis in PAIR_AXES else self.coordinates[axis]

    def sampling_error(self, name: str) -> Tensor:
        """The standard error that more runs would lessen."""
        if (error := self[name].std_error()) is None:
            raise ValueError(f"{name!r} comes without an error estimate.")
        return error

    def spread(self, name: str) -> Tensor:
        """The standard deviation of one more member's distance from the members' mean."""
        values = torch.stack([member[name].value.detach() for member in self.members])
        return values.std(0) * math.sqrt(1 + 1 / len(values))

    def std_error(self, name: str) -> Tensor:
        error = self.sampling_error(name)
        return torch.hypot(error, self.spread(name)) if self.members else error

    def sampling_margins(self, name: str, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        margin = critical_value(confidence, self.degrees_of_freedom) * self.sampling_error(name)
        return margin, upper_margin(self[name].value, margin) if self[name].skewed else margin

    def spread_margin(self, name: str, confidence: float = 0.95) -> Tensor:
        return critical_value(confidence, len(self.members) - 1) * self.spread(name)

    def margins(self, name: str, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """How far the interval reaches below the value, and above it, which is never less."""
        below, above = self.sampling_margins(name, confidence)
        if not self.members:
            return below, above
        spread = self.spread_margin(name, confidence)
        return torch.hypot(below, spread), torch.hypot(above, spread)

    def interval(self, name: str, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        below, above = self.margins(name, confidence)
        return self[name].value - below, self[name].value + above
