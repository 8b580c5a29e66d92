"""Measuring how much noise a model's half-precision steps, or printing, put into its outputs."""

import math
from collections.abc import Callable
from decimal import Context, Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa._engine.operations import Operation, is_in_place, name_of
from torchsa._engine.trace import is_new_rows, working_dtype
from torchsa._models.outputs import FEWEST_TELLING, is_half
from torchsa._sampling.seeds import bit_stream

REPEATS = 4  # of each row
MOST_PRINTED_DIGITS = 10  # more are enough for any step that float64 takes
MOST_INSPECTED = 64  # outputs
_EXACT = Context(prec=17)  # whatever the program has set for its own decimals


def rounding_noise(
    outputs_of: Callable[[Tensor, TorchFunctionMode | None], Tensor], x: Tensor, y: Tensor
) -> Tensor:
    """Its standard deviation in each output, from the outputs `y` of the rows `x`.

    Formulas for the last rounding would miss earlier ones, and any scaling after it. So the rows
    run again with every coarse value moved by a step, and the model itself carries that through.
    `outputs_of` applies a mode to the model's own operations only.
    """
    x, y = x.repeat(REPEATS, 1), y.repeat(REPEATS, 1)
    as_it_is, moved = outputs_of(x, None), outputs_of(x, _Jitter(len(x)))
    own_noise = (as_it_is - y).square().nanmean(0)
    squares = ((moved - as_it_is).square().nanmean(0) - own_noise).nan_to_num(0, 0).clamp_min(0)
    return (squares.double() / 12).sqrt()  # rounding is uniform over one step


def printing_noise(y: Tensor) -> Tensor:
    """Its standard deviation in each output that has few decimal digits, as `%.6g` leaves.

    Only a continuous model's outputs `[rows, outputs]` can be judged so: others may be exact.
    """
    noise = torch.zeros(y.shape[1], dtype=torch.float64)
    if y.is_meta:
        return noise.to(y.device)
    stride = -(-y.shape[1] // MOST_INSPECTED)
    for i, column in enumerate(y[:, ::stride].T.tolist()):
        values = {
            Decimal(repr(value)).normalize(_EXACT) for value in column if math.isfinite(value)
        }
        digits = max((len(value.as_tuple().digits) for value in values), default=0)
        if len(values) >= FEWEST_TELLING and digits <= MOST_PRINTED_DIGITS:
            first_place = max(value.adjusted() for value in values if value)
            noise[i * stride] = 10.0 ** (first_place - digits + 1) / math.sqrt(12)
    return noise.to(y.device)


class _Jitter(TorchFunctionMode):
    def __init__(self, rows: int) -> None:
        self._rows, self._bits = rows, bit_stream(0)

    def __torch_function__(
        self, func: Operation, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if not self._has_rows(result) or not is_new_rows(result, self._rows) or is_in_place(func):
            return result
        dtype = working_dtype(name_of(func), result)
        if not is_half(dtype) or any(result is each for each in args):
            return result
        if args and self._has_rows(args[0]) and args[0].dtype != dtype:  # rounded on the way in
            result = func(self._moved(args[0], dtype), *args[1:], **(kwargs or {}))
        return self._moved(result, dtype) if result.dtype == dtype else result

    def _has_rows(self, value: Any) -> bool:
        is_values = isinstance(value, Tensor) and value.is_floating_point() and not value.is_nested
        return is_values and self._rows in value.shape[:2]

    def _moved(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        signs = np.where(self._bits.random_raw(value.shape) % np.uint64(2), 1, -1).astype(
            np.float32
        )
        return value.addcmul(value, torch.from_numpy(signs).to(value), value=torch.finfo(dtype).eps)
