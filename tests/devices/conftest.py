"""The tests of this folder run only when they have the process to themselves.

A pretend backend cannot be unregistered, and would displace a real GPU. So a run of the whole
suite leaves them to tests/manual/test_gpu_check.py, which starts `pytest tests/devices`.

TORCHSA_TEST_DEVICE=cuda (or cuda:1, or mps) takes a real device for the pretend ones.
TORCHSA_TEST_GO_ON=1 lets a pretend device go on past a broken rule, to list them all.
"""

import os
from pathlib import Path

import pytest
import torch

from tests.devices import kernels
from tests.devices.pretend import FLAVOURS, pretend_gpus
from tests.devices.real import RealGPU

REAL_DEVICE = os.environ.get("TORCHSA_TEST_DEVICE")
if REAL_DEVICE:  # cuBLAS reads this when it starts, and is not deterministic without it
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    ours = {item for item in items if item.path.is_relative_to(Path(__file__).parent)}
    if len(ours) < len(items):
        config.hook.pytest_deselected(items=list(ours))
        items[:] = [item for item in items if item not in ours]


@pytest.fixture
def pretend():
    """The pretend devices by flavour, with no violations on record."""
    if REAL_DEVICE:
        pytest.skip("a real device is being tested")
    if not kernels.IS_SUPPORTED:
        pytest.skip(f"torch {torch.__version__} cannot have a backend written in Python")
    for gpu in pretend_gpus().values():
        gpu.raises, gpu.violations = True, []
    return pretend_gpus()


@pytest.fixture(params=[REAL_DEVICE] if REAL_DEVICE else FLAVOURS)
def gpu(request):
    """Each device under test. A rule that was broken fails the test, even if it was caught."""
    if REAL_DEVICE:
        gpu = RealGPU(REAL_DEVICE)
    else:
        gpu = request.getfixturevalue("pretend")[request.param]
        gpu.raises = not os.environ.get("TORCHSA_TEST_GO_ON")
    yield gpu
    if gpu.violations:
        pytest.fail("\n".join(dict.fromkeys(gpu.violations)), pytrace=False)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
