"""What a model's outputs are like, as its first few rows tell."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._devices import float64_device
from torchsa._models.arrays import as_outputs, joined
from torchsa._models.labels import GivenNames, checked_names
from torchsa._models.model import Model

FIRST_ROWS, MOST_FIRST_ROWS = 8, 4096
FEWEST_TELLING = 3  # distinct values, to tell their precision by


class Transform(NamedTuple):
    """What a method does to the outputs before anything else."""

    apply: Callable[[Tensor], Tensor] | None = None
    fault: str = "NaN or infinite"  # what makes a run fail
    has_step: bool = False  # whether a difference of round-off can make a large one


AS_THEY_ARE = Transform()


class Outputs:
    """The outputs' shape, names and precision, and a `shift` near their mean.

    `first_rows` gives the outputs of so many independent rows, of which there are `available`.
    The outputs of the first few are kept as `first`. `precision` is that of the outputs' own
    type, and `narrowest` the coarsest type on the way to them.
    """

    def __init__(
        self,
        first_rows: Callable[[int], Tensor],
        available: int,
        device: torch.device,
        input_dtype: torch.dtype,
        names: GivenNames = None,
        transform: Transform = AS_THEY_ARE,
        may_fail: bool = False,
        model: Model | None = None,
        has_members: bool = False,
    ) -> None:
        raw = first_rows(min(FIRST_ROWS, available)).detach()
        self.shape, self.count = tuple(raw.shape[1:]), math.prod(raw.shape[1:])
        self.has_members = model.has_members if model else has_members  # along the first axis
        own_shape = self.shape[1:] if self.has_members else self.shape
        self._parts = model.parts if model else {}
        self.names = checked_names(names, own_shape, self._parts)
        self.transform = transform
        self.device, self.dtype = float64_device(device), torch.float64
        self.first = sample = self.flattened(raw).clone()
        # Where most runs fail, it takes more rows to find a shift.
        most = min(MOST_FIRST_ROWS, available) if may_fail else 0
        while len(sample) < most and not sample.is_meta and not sample.isfinite().any(0).all():
            sample = self.flattened(first_rows(min(8 * len(sample), most))).detach()
        self.shift = _finite_median(sample)
        self.raw_dtype, self.raw_device = raw.dtype, raw.device
        self.precision = relative_precision(raw.to(self.device), input_dtype)
        self._held_in = _dtype_of_values(raw.to(self.device))
        self.narrowest = narrowest([input_dtype, self._held_in])
        self._measured_noise: Tensor | None = None
        # The size of the terms that an output near 0 may be left of.
        self._hidden_size = 1.0 if transform.apply else is_residue(self.first, self.precision)
        if raw.is_floating_point() and raw.dtype != torch.float64 and not transform.apply:
            self.dtype = torch.float32

    @classmethod
    def of(
        cls,
        y: Tensor,
        names: GivenNames = None,
        transform: Transform = AS_THEY_ARE,
        may_fail: bool = False,
        has_members: bool = False,
    ) -> "Outputs":
        """Those of independent rows that exist already."""
        rows = lambda count: y[:count], len(y)
        return cls(*rows, y.device, torch.float32, names, transform, may_fail, None, has_members)

    def round_off(self, size: Tensor) -> Tensor:
        """The standard deviation that round-off alone may give outputs of this size."""
        # In half precision the last rounding is most of it, and more would hide real variation.
        roundings = 4 if self.precision < 1e-4 else 1
        return roundings * self.precision * (size.abs() + self._hidden_size)

    def learn(self, dtypes: Iterable[torch.dtype], noise: Tensor | None) -> None:
        """Take in the types that the model was seen to work in, and the noise that they cause."""
        self.narrowest, self._measured_noise = narrowest([self.narrowest, *dtypes]), noise

    def rounding_noise(self, size: Tensor) -> Tensor:
        """The standard deviation that rounding does give outputs of this root mean square."""
        if self._measured_noise is not None:
            return self._measured_noise
        step = torch.finfo(self._held_in).eps
        return (torch.ones_like(size) if self.transform.apply else size) * (step / math.sqrt(12))

    def checked(self, value: Any, rows: int) -> Tensor:
        """What the model returned, as a tensor `[rows, *shape]`."""
        is_dict = isinstance(value, Mapping) and self._parts
        y = joined(value, rows, self._parts)[0] if is_dict else as_outputs(value, rows)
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


def _finite_median(sample: Tensor) -> Tensor:
    """The lower median of each column's finite values, or 0. A GPU's own is not deterministic."""
    is_finite = sample.isfinite()
    middle = (is_finite.sum(0, keepdim=True) - 1).clamp_min(0) // 2
    return sample.where(is_finite, math.inf).sort(0).values.gather(0, middle)[0].nan_to_num(0, 0)


def is_half(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point and dtype.itemsize < 4


def narrowest(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """The floating type with the fewest digits."""
    return max((d for d in dtypes if d.is_floating_point), key=lambda d: torch.finfo(d).eps)


def _dtype_of_values(outputs: Tensor) -> torch.dtype:
    """The type that outputs were rounded to, even if they were widened afterwards.

    They must fit it and need its last digits, which counts and other round numbers do not.
    """
    if not outputs.is_floating_point() or outputs.is_meta:
        return outputs.dtype if outputs.is_floating_point() else torch.float64
    values = outputs.flatten(0)[:MOST_FIRST_ROWS].cpu().double().numpy()
    values = np.unique(values[np.isfinite(values)])
    if len(values) >= FEWEST_TELLING and (values != values.round()).any():
        digits = np.ldexp(np.frexp(values)[0], 53).astype(np.int64)
        any_set = int(np.bitwise_or.reduce(digits))
        last_step = (any_set & -any_set) * 2.0**-52
        for dtype in (torch.bfloat16, torch.float16, torch.float32):
            if 1 <= last_step / torch.finfo(dtype).eps <= 2:
                return dtype
    return outputs.dtype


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
