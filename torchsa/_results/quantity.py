"""An estimate with its standard error, and the interval that follows."""

from collections.abc import Callable
from dataclasses import dataclass

from scipy.special import stdtrit
from torch import Tensor

from torchsa._checks import number_between


@dataclass
class Quantity:
    """A value `[*axes, outputs]` and its standard error, which may be left until it is needed.

    A quantity that is not `per_output` has only its axes. A `skewed` one is a mean of squares.
    """

    value: Tensor
    error: Tensor | Callable[[], Tensor] | None = None
    axes: tuple[str, ...] = ("factor",)
    per_output: bool = True
    skewed: bool = False

    def std_error(self) -> Tensor | None:
        if callable(self.error):
            self.error = self.error()
        return self.error

    def map(self, function: Callable[[Tensor], Tensor]) -> "Quantity":
        """The quantity with `function` applied to its value and, in time, to its error."""
        error = self.error
        if error is not None:
            error = (lambda lazy=error: function(lazy())) if callable(error) else function(error)
        return Quantity(function(self.value), error, self.axes, self.per_output, self.skewed)

    def __getstate__(self) -> dict[str, object]:
        self.std_error()  # a closure cannot be pickled
        return self.__dict__


def critical_value(confidence: float, degrees_of_freedom: float) -> float:
    """Standard errors from an estimate to either end of its Student t interval."""
    tail = (1 + number_between("confidence", confidence, 0, 1)) / 2
    return float(stdtrit(min(degrees_of_freedom, 1e9), tail))


def upper_margin(value: Tensor, margin: Tensor) -> Tensor:
    """How far the interval of a mean of squares reaches up, given its usual `margin`.

    A sample that misses the rare large squares has a low mean and a low error too. So the margin
    grows with its own relative size, to at most three times. docs/accuracy.md has the coverage.
    """
    return margin * (1 + 2 * (margin / value.detach().abs()).nan_to_num(0).clamp_max(1))
