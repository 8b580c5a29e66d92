"""What the operations of one small, plain call say about a model."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa._engine.evaluators.shortcut.operations import Operation, name_of

# Besides those that turn floats into integers or booleans, as comparisons do.
_STEPS = """
    sign sgn floor ceil round trunc fix frac remainder fmod mod floor_divide floordiv heaviside
    threshold hardshrink numpy array tolist
""".split()


class Trace(TorchFunctionMode):
    """Within its `with` block, notes each result's values per row, and whether any is a step."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self.widths: set[int] = set()
        self.has_step = False

    def __torch_function__(
        self, func: Operation, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if torch.compiler.is_compiling():
            return result
        results = result if isinstance(result, tuple) else (result,)
        tensors = [each for each in results if isinstance(each, Tensor) and not each.is_nested]
        self.widths |= {
            each.numel() // self._rows
            for each in tensors
            if self._rows in each.shape[:2] and not each._is_view()
        }
        if any(isinstance(each, Tensor) and each.is_floating_point() for each in args):
            self.has_step |= (
                name_of(func) in _STEPS
                or kwargs.get("rounding_mode") is not None
                or not all(each.is_floating_point() or each.is_complex() for each in tensors)
            )
        return result
