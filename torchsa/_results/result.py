"""The one result type of every method."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsa._checks import listing, suggestion
from torchsa._results.dimension import EffectiveDimension, effective_dimension
from torchsa._results.intervals import PAIR_AXES, Quantity, critical_value, upper_margin
from torchsa._results.ranking import Ranking, rank_factors
from torchsa._results.selection import Output
from torchsa._results.table import as_text, summary_of

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

    from torchsa._io.checkpoint import Snapshot

_HOW_TO_GET = {
    "first_order": "Use sobol() with a radial design that is not totals-only.",
    "total_order": "Use sobol() or efast().",
    "second_order": "Pass second_order=True to sobol().",
    "pair_total": "Pass pair_totals=True to sobol().",
}


class Result:
    """What a method found. Each name in `quantities` is a float64 tensor attribute.

    Indices have the shape `[len(names), *output_shape]`. docs/reference.md lists the quantities
    of each method.
    """

    mean: Tensor
    variance: Tensor
    first_order: Tensor
    total_order: Tensor
    second_order: Tensor
    pair_total: Tensor

    def __init__(
        self,
        *,
        method: str,
        names: Sequence[str],
        quantities: Mapping[str, Quantity],
        degrees_of_freedom: float,
        output_shape: Sequence[int],
        output_names: Sequence[str] | None,
        n: int,
        evaluations: int,
        seed: int | None,
        settings: Mapping[str, Any],
        coordinates: Mapping[str, Sequence[Any]] | None = None,
        notes: Sequence[str] = (),
        dropped: int = 0,
        shortcut: bool = False,
        converged: bool | None = None,
        history: Sequence["Result"] = (),
    ) -> None:
        self.method = method
        self.names = tuple(names)
        self.output_shape = tuple(output_shape)
        self.output_names = None if output_names is None else tuple(output_names)
        self.n = n
        self.evaluations = evaluations
        self.seed = seed
        self.settings = dict(settings)
        # Labels along axes other than the factors' and the outputs'.
        self.coordinates = {axis: tuple(labels) for axis, labels in (coordinates or {}).items()}
        self.notes = tuple(notes)
        self.dropped = dropped
        self.shortcut = shortcut
        self.converged = converged
        self.history = tuple(history)
        self._quantities = dict(quantities)
        self._degrees_of_freedom = degrees_of_freedom
        self._snapshot: Snapshot | None = None

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of the estimates that this result holds."""
        return tuple(self._quantities)

    def std_error(self, name: str) -> Tensor:
        """The standard error of the named quantity."""
        error = self._quantity(name).std_error()
        if error is None:
            raise ValueError(f"{name!r} comes without an error estimate.")
        return error

    def probable_error(self, name: str) -> Tensor:
        """The error that is exceeded half of the time: 0.6745 standard errors."""
        return critical_value(0.5, math.inf) * self.std_error(name)

    def interval(self, name: str, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """The low and high ends of the named quantity's confidence interval.

        It is symmetric, but for means of squares such as total indices, which reach further up.
        """
        value, (below, above) = self._quantity(name).value, self._margins(name, confidence)
        return value - below, value + above

    def ranking(
        self, by: str | None = None, confidence: float = 0.95, *, output: Output = None
    ) -> Ranking:
        """The factors from most to least important, with the places the intervals leave open."""
        return rank_factors(self, by, confidence, output)

    def effective_dimension(
        self, share: float = 0.99, *, output: Output = None
    ) -> EffectiveDimension:
        """How many factors, and what order of interaction, account for `share` of the variance."""
        return effective_dimension(self, share, output)

    def to_pandas(self, name: str | None = None, confidence: float = 0.95) -> "pandas.DataFrame":
        """A frame of values, each with the `_low` and `_high` ends of its interval.

        Args:
            name: A quantity to give in long form. None gives a row for each factor and output.
            confidence: The level of the intervals.
        """
        from torchsa._results.frames import to_frame

        return to_frame(self, name, confidence)

    def to_xarray(self, confidence: float = 0.95) -> "xarray.Dataset":
        """A dataset of every quantity, with the `_low` and `_high` ends of its interval."""
        from torchsa._results.frames import to_dataset

        return to_dataset(self, confidence)

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        quantity: str | Sequence[str] | None = None,
        output: Output = None,
        factor: str | Sequence[str] | None = None,
        top: int | None = None,
        times: Any = None,
        shape: Sequence[int] | None = None,
        confidence: float = 0.95,
    ) -> "Axes":
        """Draw the result with matplotlib, and return the axes. docs/plots.md has the details.

        Args:
            kind: "indices", "interactions", "time", "map", "convergence", "main_effects",
                "morris", "distribution" or "mapping". None picks one that suits the result.
            ax: The axes to draw on. None makes a new figure.
            quantity: What to draw instead of the kind's usual quantity; "indices" takes several.
            output: Which of several outputs, by name or index.
            factor: The factor, or the list of factors, to show.
            top: How many of the most important factors to show.
            times: For "time", the position of each output.
            shape: For "map", the image's rows and columns.
            confidence: The level of the intervals.
        """
        from torchsa._plots.kinds import plot

        choices = {"quantity": quantity, "output": output, "factor": factor, "top": top}
        return plot(self, kind, ax, confidence, times=times, shape=shape, **choices)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file, atomically, for `torchsa.load` to read."""
        from torchsa._io.result_file import save

        save(self, path)

    def _repr_html_(self) -> str:
        from torchsa._results.html import as_html

        return as_html(summary_of(self))

    def __getattr__(self, name: str) -> Tensor:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self._quantity(name).value
        except ValueError as error:
            raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._quantities]

    def __repr__(self) -> str:
        return as_text(self)

    def _margins(self, name: str, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """How far the interval reaches below the value, and above it, which is never less."""
        margin = critical_value(confidence, self._degrees_of_freedom) * self.std_error(name)
        quantity = self._quantity(name)
        return margin, upper_margin(quantity.value, margin) if quantity.skewed else margin

    def _labels(self, axis: str) -> tuple[Any, ...]:
        return self.names if axis in PAIR_AXES else self.coordinates[axis]

    def _quantity(self, name: str) -> Quantity:
        if name not in self._quantities:
            advice = (
                f" {_HOW_TO_GET[name]}"
                if name in _HOW_TO_GET
                else suggestion(name, self.quantities)
            )
            raise ValueError(
                f"This {self.method} result has no {name!r}, only "
                f"{listing(self._quantities, 20)}.{advice}"
            )
        return self._quantities[name]
