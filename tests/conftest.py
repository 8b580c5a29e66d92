import math
import os

import pytest
import torch

import torchsa as sa
from torchsa._engine import ramp, sizer
from torchsa._methods.registry import REGISTRY

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests are many and small, so processes serve them better than threads.
torch.set_num_threads(1)


class Counted:
    """A model that records how many rows each call had, and can fail at a chosen call."""

    def __init__(self, model, fail_at=None, error=KeyboardInterrupt):
        self.model, self.fail_at, self.error, self.calls = model, fail_at, error, []

    def __call__(self, x):
        if len(self.calls) == self.fail_at:
            raise self.error("stopped on purpose")
        self.calls.append(len(x))
        return self.model(x)


@pytest.fixture
def counted():
    return Counted


@pytest.fixture
def called_rows():
    """A design's rows as one call of the model holds them: one matrix after another."""
    return lambda design: torch.cat(design.samples().unflatten(0, (design.n, -1)).unbind(1))


@pytest.fixture
def ishigami():
    return sa.functions.ishigami()


@pytest.fixture(autouse=True)
def registry_as_found():
    """The manual adds a method of its own."""
    found = list(REGISTRY)
    yield
    REGISTRY[:] = found


@pytest.fixture(autouse=True)
def first_calls_count_as_quick(monkeypatch):
    """So that a busy machine does not change a small study's calls."""
    for module in (ramp, sizer):
        monkeypatch.setattr(module, "QUICK_SECONDS", math.inf)
