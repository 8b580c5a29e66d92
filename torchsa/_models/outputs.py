"""What a model's outputs are like, as its first few rows tell."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa._devices import float64_device
from torchsa._models.arrays import as_outputs

FIRST_ROWS, MOST_FIRST_ROWS = 8, 4096


class Transform(NamedTuple):
    """What a method does to the outputs before anything else."""

    apply: Callable[[Tensor], Tensor] | None = None
    fault: str = "NaN or infinite"  # what makes a run fail
    has_step: bool = False  # whether a difference of round-off can make a large one


AS_THEY_ARE = Transform()


class Outputs:
    """The outputs' shape, names and precision, and a `shift` near their mean.

    `first_rows` gives the outputs of so many independent rows, of which there are `available`.
    The outputs of the first few are kept as `first`.
    """

    def __init__(
        self,
        first_rows: Callable[[int], Tensor],
        available: int,
        device: torch.device,
        input_dtype: torch.dtype,
        names: Sequence[str] | None = None,
        transform: Transform = AS_THEY_ARE,
        may_fail: bool = False,
    ) -> None:
        raw = first_rows(min(FIRST_ROWS, available)).detach()
        self.shape, self.count = tuple(raw.shape[1:]), math.prod(raw.shape[1:])
        self.names, self.transform = checked_names(names, self.shape), transform
        self.device, self.dtype = float64_device(device), torch.float64
        self.first = sample = self.flattened(raw).clone()
        # Where most runs fail, it takes more rows to find a shift.
        most = min(MOST_FIRST_ROWS, available) if may_fail else 0
        while len(sample) < most and not sample.is_meta and not sample.isfinite().any(0).all():
            sample = self.flattened(first_rows(min(8 * len(sample), most))).detach()
        self.shift = sample.nan_to_num(math.nan, math.nan, math.nan).nanmedian(0)[0].nan_to_num_(0)
        self.precision = relative_precision(raw.to(self.device), input_dtype)
        # The size of the terms that an output near 0 may be left of.
        self._hidden_size = 1.0 if transform.apply else is_residue(self.first, self.precision)
        if raw.is_floating_point() and raw.dtype != torch.float64 and not transform.apply:
            self.dtype = torch.float32

    @classmethod
    def of(cls, y: Tensor, *options: Any) -> "Outputs":
        """Those of independent rows that exist already. The options follow `input_dtype`."""
        return cls(lambda count: y[:count], len(y), y.device, torch.float32, *options)

    def round_off(self, size: Tensor) -> Tensor:
        """The standard deviation that round-off alone may give outputs of this size."""
        # In half precision the last rounding is most of it, and more would hide real variation.
        roundings = 4 if self.precision < 1e-4 else 1
        return roundings * self.precision * (size.abs() + self._hidden_size)

    def checked(self, value: object, rows: int) -> Tensor:
        """What the model returned, as a tensor `[rows, *shape]`."""
        y = as_outputs(value, rows)
        if y.shape[1:] != self.shape:
            raise ValueError(
                f"The model's output has shape {list(y.shape[1:])} per row in one call and "
                f"{list(self.shape)} in another. Return [rows, ...] with the same trailing "
                "shape for any number of rows; a bare squeeze() breaks that, and so does "
                "adding [rows, 1] to [rows]."
            )
        return y

    def flattened(self, y: Tensor) -> Tensor:
        """Outputs as `[rows, count]`, ready to be summed."""
        y = y.to(self.device).to(self.dtype).reshape(len(y), self.count)
        return self.transform.apply(y) if self.transform.apply else y


def checked_names(names: Sequence[str] | None, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(names) != math.prod(shape) or len(set(names)) < len(names):
        raise ValueError(
            f"output_names must be {math.prod(shape):,} different names, one for each output of "
            f"shape {list(shape)}; it has {len(set(names)):,}."
        )
    return names


def relative_precision(outputs: Tensor, input_dtype: torch.dtype) -> float:
    """The size of the outputs' round-off, relative to their own size."""
    if not outputs.is_floating_point():
        return torch.finfo(torch.float64).eps
    precision = torch.finfo(outputs.dtype).eps
    if precision < torch.finfo(input_dtype).eps and not outputs.is_meta:
        # Computed in the inputs' dtype and only widened afterwards.
        finite = outputs.nan_to_num(0, 0, 0)
        are_counts = (finite == finite.round()).all() and (finite != finite[0]).any()
        if (finite.to(input_dtype) == finite).all() and not are_counts:
            return torch.finfo(input_dtype).eps
    return precision


def is_residue(outputs: Tensor, precision: float) -> Tensor:
    """Which columns are a few round-offs of 1, as what is left of sin²x + cos²x − 1 is."""
    steps = outputs * (4 / precision)
    return (steps == steps.round().clamp_(-32, 32)).all(0) & steps.any(0)
