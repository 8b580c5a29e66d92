"""The keyword options of every function that runs a model."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import torch

from torchsa._checks import suggestion

OnInvalid = Literal["raise", "drop"]


class RunOptions(TypedDict, total=False):
    """See "Run options" in docs/reference.md."""

    seed: int | None
    device: torch.device | str | None
    dtype: torch.dtype | None
    batch_size: int | None
    on_invalid: OnInvalid
    progress: bool | None
    shortcut: bool | None
    output_names: Sequence[str] | None


def check_option_names(options: Mapping[str, Any]) -> None:
    known = RunOptions.__annotations__
    for name in options:
        if name not in known:
            raise TypeError(f"There is no option {name!r}." + suggestion(name, known))


def resolve_device(device: torch.device | str | None) -> torch.device:
    """The device asked for, or torch's default, with its index filled in."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"device={device!r} cannot be used here: {reason}") from None


def resolve_dtype(dtype: torch.dtype | None) -> torch.dtype:
    if dtype is None:
        return torch.get_default_dtype()
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"dtype must be a torch floating type such as torch.float32, not {dtype}.")
    return dtype


def float64_device(device: torch.device) -> torch.device:
    """Where float64 arithmetic for `device` is done: MPS has none."""
    return torch.device("cpu") if device.type == "mps" else device
