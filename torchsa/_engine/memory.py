"""How much one model call may span on each kind of device."""

import torch

from torchsa._checks import MAX_BYTES

CPU_CALL_VALUES = 2**21
DEVICE_CALL_VALUES = 2**26
CORE_CACHE_VALUES = 3 * 2**17  # a call rounds down, and so spans from half of this to all
EFFICIENT_ROWS = 2048  # fewer would starve a matrix product


def keep_freed_memory() -> None:
    """Free one large, untouched block. From then on glibc reuses blocks of up to that size,
    instead of handing each call's temporaries back to the system and faulting them in again."""
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def call_values(device: torch.device) -> int:
    """How many values a call may span: what the CPU's cache or a share of a GPU's memory holds."""
    if device.type == "cuda":
        free_bytes, _ = torch.cuda.mem_get_info(device)
        return min(free_bytes // 64, MAX_BYTES // 8)
    return CPU_CALL_VALUES if device.type == "cpu" else DEVICE_CALL_VALUES


def rows_in_core_caches(k: int) -> int:
    """How many rows of inputs about fill the cores' own caches, which beat the shared one."""
    return max(torch.get_num_threads() * CORE_CACHE_VALUES // k, EFFICIENT_ROWS)


def power_of_two_within(count: int) -> int:
    return 1 << max(count.bit_length() - 1, 0)
