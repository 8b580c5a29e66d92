"""A model together with its problem and its exact indices."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem
from torchsa._checks import require_fits


class Exact(NamedTuple):
    """The moments of a function and its indices. `pairs` is read above the diagonal only."""

    mean: float
    variance: float
    first_order: np.ndarray
    total_order: np.ndarray
    pairs: Callable[[], np.ndarray]


class Function:
    """A test function: a model from [rows, k] to [rows], with the answers to compare against.

    The functions of `torchsa.functions` make these. The answers are float64 tensors on the CPU.

    Examples:
        >>> import torch
        >>> import torchsa as sa
        >>> f = sa.functions.product()
        >>> f(torch.tensor([[0.5, 0.5]])), f.total_order.numpy().round(3)
        (tensor([0.2500]), array([0.571, 0.571]))
    """

    def __init__(
        self,
        name: str,
        problem: Problem,
        formula: Callable[..., Tensor],
        constants: Sequence[Any],
        exact: Callable[[], Exact],
    ) -> None:
        self._name, self._problem, self._formula, self._solve = name, problem, formula, exact
        self._constants = constants
        self._placed: dict[tuple[torch.device, torch.dtype], list[Tensor]] = {}

    def __call__(self, x: Tensor) -> Tensor:
        """Return the output for each row of `x`, in its dtype and on its device."""
        if not isinstance(x, Tensor):
            x = torch.tensor(x, dtype=torch.float64, device="cpu")
        if x.shape[-1:] != (len(self._problem),) or not x.is_floating_point():
            raise ValueError(
                f"{self._name} takes floating-point rows of shape [rows, {len(self._problem)}], "
                f"not {x.dtype} of shape {list(x.shape)}."
            )
        key = x.device, x.dtype
        if key not in self._placed:
            with torch.inference_mode(False):  # a later call may need gradients
                self._placed[key] = [
                    torch.tensor(constant, device=x.device, dtype=x.dtype)
                    for constant in self._constants
                ]
        return self._formula(x, *self._placed[key])

    @property
    def problem(self) -> Problem:
        """The factors for which the answers hold."""
        return self._problem

    @property
    def mean(self) -> Tensor:
        """The mean of the output."""
        return _tensor(self._exact.mean)

    @property
    def variance(self) -> Tensor:
        """The variance of the output."""
        return _tensor(self._exact.variance)

    @property
    def first_order(self) -> Tensor:
        """The first-order indices, one for each of the problem's groups."""
        return _tensor(self._exact.first_order)

    @property
    def total_order(self) -> Tensor:
        """The total indices, one for each of the problem's groups."""
        return _tensor(self._exact.total_order)

    @property
    def second_order(self) -> Tensor:
        """The second-order indices: a symmetric matrix with a zero diagonal."""
        size = 8 * len(self._problem.group_names) ** 2
        require_fits("The second-order indices", size, "Use fewer factors.")
        upper = torch.from_numpy(self._exact.pairs()).triu(1)
        return upper + upper.T

    @cached_property
    def _exact(self) -> Exact:
        return self._solve()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_exact"} | {
            "_placed": {}
        }

    def __repr__(self) -> str:
        return f"Function({self._name}, k={len(self._problem):,})"


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
