"""What the operations of one small, plain call say about a model."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsa._engine.operations import Operation, name_of

# Besides those that turn floats into integers or booleans, as comparisons do.
_STEPS = """
    sign sgn floor ceil round trunc fix frac remainder fmod mod floor_divide floordiv heaviside
    threshold hardshrink numpy array tolist
""".split()

_CONVOLUTIONS = (
    "conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d lstm gru".split()
)
_PRODUCTS = "linear bilinear matmul mm bmm addmm baddbmm einsum".split()
# These may pair every row with every other, or do their work out of sight.
_GROWING = [*_PRODUCTS, *"cdist cov corrcoef numpy array tolist dlpack".split()]


class Trace(TorchFunctionMode):
    """Within its `with` block, notes what is done to so many rows.

    `widths` are the results' values per row, and `dtypes` the types that they are worked out in.
    Results of the types `without` are passed over.
    """

    def __init__(self, rows: int, without: tuple[type, ...] = ()) -> None:
        self._rows, self._without = rows, without
        self.widths: set[int] = set()
        self.dtypes: set[torch.dtype] = set()
        self.has_step = self.has_attention = self.has_failed = self._may_grow = False

    @property
    def may_attend(self) -> bool:
        """Nothing is seen of a compiled model."""
        return self.has_attention or not self.widths

    @property
    def stays_small(self) -> bool:
        """Whether all the work was seen, and none of it made more values than it was given."""
        return bool(self.widths) and not self._may_grow

    def __torch_function__(
        self, func: Operation, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        try:
            result = func(*args, **kwargs)
        except Exception:
            self.has_failed = True
            raise
        results = result if isinstance(result, tuple) else (result,)
        seen = (each for each in results if not isinstance(each, self._without))
        tensors = [each for each in seen if isinstance(each, Tensor) and not each.is_nested]
        if not torch.compiler.is_compiling():
            self._note(name_of(func), args, kwargs, tensors)
        return result

    def _note(self, name: str, args: tuple[Any, ...], kwargs: Any, results: list[Tensor]) -> None:
        self._may_grow |= name in _GROWING
        given = [each for each in args if isinstance(each, Tensor)]
        # A few constants, made from no tensor, are no sign of growth.
        largest = max([self._rows, *(each.numel() for each in given)])
        for result in results:
            self._may_grow |= result.numel() > largest
            if is_new_rows(result, self._rows):
                self.widths.add(result.numel() // self._rows)
                self.dtypes.add(working_dtype(name, result))
        self.has_attention |= "attention" in name
        self.has_step |= any(each.is_floating_point() for each in given) and (
            name in _STEPS
            or kwargs.get("rounding_mode") is not None
            or not all(each.is_floating_point() or each.is_complex() for each in results)
        )


def is_new_rows(result: Tensor, rows: int) -> bool:
    return rows in result.shape[:2] and not result._is_view()


def working_dtype(name: str, result: Tensor) -> torch.dtype:
    """A type with as many digits as the operation kept: TF32 has those of float16."""
    is_convolution = name in _CONVOLUTIONS
    if result.dtype != torch.float32 or not (is_convolution or name in _PRODUCTS):
        return result.dtype
    setting = product_precision(result.device, is_convolution)
    return {"tf32": torch.float16, "bf16": torch.bfloat16}.get(setting, torch.float32)


def product_precision(device: torch.device, is_convolution: bool = False) -> str:
    """What torch may round the terms of a float32 product to: "tf32", "bf16" or anything else."""
    backends: Any = torch.backends
    if device.type in ("mps", "meta"):
        return "ieee"
    library = (
        backends.mkldnn
        if device.type == "cpu"
        else backends.cudnn
        if is_convolution
        else backends.cuda
    )
    settings = getattr(library, "conv" if is_convolution else "matmul", None)
    if hasattr(backends, "fp32_precision"):
        return str(getattr(settings, "fp32_precision", "ieee"))
    if is_convolution:  # before torch 2.9
        return "tf32" if device.type != "cpu" and library.allow_tf32 else "ieee"
    return {"high": "tf32", "medium": "bf16"}.get(torch.get_float32_matmul_precision(), "ieee")
