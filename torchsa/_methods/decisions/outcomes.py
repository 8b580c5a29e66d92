"""What `factor_fixing` and `variance_cutting` return. Tensors have the outputs' shape."""

import math
import textwrap
from dataclasses import dataclass

from torch import Tensor

from torchsa._api.problem import Problem
from torchsa._checks import listing, number_between


@dataclass(frozen=True, eq=False, repr=False)
class FactorFixing:
    """The groups to fix, the values to fix their factors at, and the `problem` that results.

    `total_order` is the set's own total index, and `error` is measured at `values`. Intervals
    are at 95%.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2, 0.1])
        >>> fixing = sa.factor_fixing(f, f.problem, budget=0.01, seed=0)
        >>> fixing.names, round(fixing.expected_error.item(), 3), round(fixing.error.item(), 3)
        (('x3',), 0.004, 0.002)
    """

    names: tuple[str, ...]
    total_order: Tensor
    interval: tuple[Tensor, Tensor]
    values: dict[str, float]
    error: Tensor
    error_interval: tuple[Tensor, Tensor]
    problem: Problem
    budget: float
    evaluations: int
    seed: int
    notes: tuple[str, ...]

    @property
    def expected_error(self) -> Tensor:
        """The mean of the error over values drawn from the factors' distributions."""
        return 2 * self.total_order

    def error_bound(self, probability: float) -> Tensor:
        """What the error at values drawn at random stays under with at least this probability.

        That is 1 + 1 / (1 − probability) times the set's total index (Sobol' et al. 2007).

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2, 0.1])
            >>> fixing = sa.factor_fixing(f, f.problem, budget=0.01, seed=0)
            >>> round(fixing.error_bound(0.9).item(), 3)
            0.022
        """
        return (1 + 1 / (1 - number_between("probability", probability, 0, 1))) * self.total_order

    def __repr__(self) -> str:
        lines = [f"factor_fixing: budget={self.budget:g}, {_cost(self.evaluations, self.seed)}"]
        if self.names:
            shown = [f"{name}={value:.6g}" for name, value in list(self.values.items())[:5]]
            lines += [
                f"Fix {len(self.names):,}: {listing(self.names, 10)}",
                f"at {', '.join(shown)}" + (", ..." if len(self.values) > len(shown) else ""),
                _line("total index of the set", self.total_order, self.interval[1]),
                _line("expected error", self.expected_error, 2 * self.interval[1]),
                _line("error at these values", self.error, self.error_interval[1]),
            ]
        return _text(lines, self.notes)


@dataclass(frozen=True, eq=False, repr=False)
class VarianceCutting:
    """The groups to fix, and the share of the variance expected to be `remaining` afterwards.

    `interval` is the 95% interval of that share.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> cutting = sa.variance_cutting(f, f.problem, target=0.3, seed=0)
        >>> cutting.names, round(cutting.closed_index.item(), 2)
        (('x2',), 0.8)
    """

    names: tuple[str, ...]
    remaining: Tensor
    interval: tuple[Tensor, Tensor]
    target: float
    evaluations: int
    seed: int
    notes: tuple[str, ...]

    @property
    def closed_index(self) -> Tensor:
        """The share of the variance that the set causes alone."""
        return 1 - self.remaining

    def __repr__(self) -> str:
        lines = [
            f"variance_cutting: target={self.target:g}, {_cost(self.evaluations, self.seed)}",
            f"Fix {len(self.names):,}: {listing(self.names, 10)}",
            _line("share of variance left", self.remaining, self.interval[1]),
        ]
        return _text(lines, self.notes)


def _text(lines: list[str], notes: tuple[str, ...]) -> str:
    return "\n".join([*lines, *(textwrap.fill(note, 100) for note in notes)])


def _cost(evaluations: int, seed: int) -> str:
    return f"{evaluations:,} runs, seed={seed}"


def _line(label: str, values: Tensor, highs: Tensor) -> str:
    worst = int(highs.nan_to_num(-math.inf).argmax())
    value, high = values.flatten()[worst], highs.flatten()[worst]
    which = f" (the worst of {values.numel():,} outputs)" if values.numel() > 1 else ""
    return f"{label:24}{value:.4g}, at most {high:.4g}{which}"
