"""What only CUDA and NCCL would reach, with their answers stood in for."""

import pytest
import torch
from torch import distributed

from torchsa._devices import call_values
from torchsa._engine import ranks
from torchsa._io.checkpoint import Snapshot

GPU = torch.device("cuda", 1)


def test_what_torch_has_cached_counts_as_free(monkeypatch):
    def values(free, reserved, allocated):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (free, 2**34))
        monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: reserved)
        monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: allocated)
        return call_values(GPU)

    after_training, fresh = values(2**20, 2**33, 2**20), values(2**33, 2**20, 2**20)
    assert after_training == fresh > values(2**20, 2**33, 2**33)


@pytest.mark.parametrize(
    ("config", "held", "sent"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cuda:nccl,cpu:gloo", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:gloo", "mps", "cpu"),
    ],
)
def test_sums_go_by_a_device_that_the_backend_serves(monkeypatch, config, held, sent):
    monkeypatch.setattr(distributed, "get_backend_config", lambda _: config)
    assert ranks.served_device(None, torch.device(held)) == torch.device(sent)


def test_the_models_gpu_becomes_the_current_one():
    assert ranks.as_current(GPU).idx == 1


def test_a_snapshot_is_sent_from_the_host():
    class OnGpu:
        def cpu(self):
            return torch.ones(1)

    assert Snapshot({}, {"shift": OnGpu()}).on_host().tensors["shift"].is_cpu
