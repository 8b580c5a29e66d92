"""A real GPU, with as much of a pretend one's accounts as torch gives."""

import warnings
from collections import Counter
from contextlib import contextmanager

import pytest
import torch

# A real allocator reserves in blocks of tens of MiB, and cuBLAS takes a workspace from it.
ALLOCATOR_BYTES = 64 * 2**20


class RealGPU:
    def __init__(self, name):
        self.device = torch.empty(0, device=name).device
        self.flavour = self.device.type
        self.has_float64 = self.flavour != "mps"
        self.violations = []  # it stays empty: the device raises its own errors

    @contextmanager
    def counting_syncs(self):
        """Count the host's waits for the device, by the line that waits, once the block ends."""
        if self.flavour != "cuda":
            pytest.skip("only CUDA reports its syncs")
        syncs = Counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                yield syncs
            finally:
                torch.cuda.set_sync_debug_mode("default")
        waits = (each for each in caught if "synchronizing CUDA" in str(each.message))
        syncs.update(f"{each.filename}:{each.lineno}" for each in waits)

    @contextmanager
    def memory_budget(self, free_bytes):
        backend = torch.get_device_module(self.device)
        backend.empty_cache()
        if self.flavour == "cuda":
            total = backend.get_device_properties(self.device).total_memory
            used, usual, where = backend.memory_reserved(self.device), 1.0, [self.device]
        else:
            total = backend.recommended_max_memory()
            used, usual, where = backend.driver_allocated_memory(), 1.7, []
        share = (used + ALLOCATOR_BYTES + free_bytes) / total
        backend.set_per_process_memory_fraction(share, *where)
        try:
            yield
        finally:
            backend.set_per_process_memory_fraction(usual, *where)
