"""Devices and dtypes: which to use, and how much to work on at once."""

import functools
import re

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import MAX_BYTES
from torchsa._wording import option

HOST = torch.device("cpu")
CHUNK_VALUES = 2**19  # in one step of the engine's own work
CPU_CALL_VALUES = 2**21  # in one call of a model
DEVICE_CALL_VALUES = 2**26


def resolve_device(device: torch.device | str | None) -> torch.device:
    """The device asked for, or torch's default, with its index filled in."""
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"{option('device', device)} cannot be used here: {reason}") from None


def resolve_dtype(dtype: torch.dtype | None) -> torch.dtype:
    if dtype is None:
        return torch.get_default_dtype()
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"dtype must be a torch floating type such as torch.float32, not {dtype}.")
    return dtype


@functools.cache
def float64_device(device: torch.device) -> torch.device:
    """Where float64 arithmetic for `device` is done: on the host if it has none, as MPS."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        return HOST
    return device


def call_values(device: torch.device) -> int:
    """How many values a call may span: what the CPU's cache or a share of a GPU's memory holds."""
    if device.type == "cuda":
        # What torch has cached, as after training, is free to it but not to the driver.
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return min((torch.cuda.mem_get_info(device)[0] + cached) // 64, MAX_BYTES // 8)
    return CPU_CALL_VALUES if device.type == "cpu" else DEVICE_CALL_VALUES


def is_out_of_memory(error: BaseException) -> bool:
    """Only CUDA's own allocator has an error type for it, which TorchScript does not pass on."""
    is_said = re.search("out of memory|(can't|failed to) allocate", str(error), re.IGNORECASE)
    return bool(is_said) or isinstance(error, torch.OutOfMemoryError | MemoryError)


def power_of_two_within(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)


def on_host(tensor: Tensor) -> np.ndarray:
    """A float64 copy that shares no memory with the tensor."""
    if tensor.is_meta:
        raise ValueError("There are no values on the meta device. Run the study on a real one.")
    return tensor.numpy(force=True).astype(np.float64)


def sent(array: np.ndarray, device: torch.device) -> Tensor:
    """The array on a device that has float64, without waiting for that device's earlier work."""
    return torch.from_numpy(array).to(device, non_blocking=True)


def accumulate(values: Tensor) -> Tensor:
    """Running sums along the last axis, in place. Deterministic mode refuses them on a GPU."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum_(-1)
    return values.copy_(values.cpu().cumsum_(-1))


class Resident:
    """Arrays that are copied to a device once, since each copy makes it wait."""

    def __init__(self, *arrays: np.ndarray) -> None:
        self._tensors = {HOST: [torch.from_numpy(array) for array in arrays]}

    def on(self, device: torch.device) -> list[Tensor]:
        if device not in self._tensors:
            self._tensors[device] = [tensor.to(device) for tensor in self._tensors[HOST]]
        return self._tensors[device]
