"""Calls grow while that is safe and pays, whatever the model and whoever watches."""

import itertools
import math
import pickle
import platform
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from torchsa._engine import ramp, sizer
from torchsa._engine.plan import Points
from torchsa._models.model import Model

PROBLEM = sa.Problem.uniform(8)


@pytest.fixture(autouse=True)
def first_calls_count_as_quick():
    """Not here, where the clock is the test's own."""


class Timed:
    """A model whose calls take `cost(rows)` seconds and `memory(rows)` bytes."""

    def __init__(self, monkeypatch, cost, memory=lambda rows: 0):
        self.cost, self.calls, self.seconds = cost, [], 0.0
        for clock in ("monotonic", "perf_counter"):
            monkeypatch.setattr(time, clock, lambda: self.seconds)
        monkeypatch.setattr(sizer, "peak_bytes", lambda: max(map(memory, self.calls)))

    def __call__(self, x):
        self.calls.append(len(x))
        self.seconds += self.cost(len(x))
        return x.sum(1)


def on_threads(workers, seconds):
    return lambda rows: math.ceil(rows / workers) * seconds


def test_a_model_whose_cost_goes_with_the_square_of_its_rows_keeps_small_calls(monkeypatch):
    """As a Gaussian process with a joint posterior."""
    model = Timed(monkeypatch, lambda rows: 0.003 + 2e-8 * rows**2, lambda rows: 8 * rows**2)
    sa.sobol(model, PROBLEM, 8192)
    assert 8 * max(model.calls) ** 2 < 2**28
    assert model.seconds < 4 * 81920 * 2 * math.sqrt(0.003 * 2e-8)  # the best that any size gives


def test_calls_stop_growing_once_they_take_much_memory(monkeypatch):
    """As a language model in another runtime, with 4 MB a row."""
    model = Timed(monkeypatch, lambda rows: 0.005 * rows, lambda rows: 2**22 * rows)
    sa.sobol(model, PROBLEM, 1024)
    assert 2**22 * max(model.calls) < 2**30


@pytest.mark.parametrize(
    "pairs",
    [
        lambda x: torch.cdist(x, x),
        lambda x: x @ x.T,
        lambda x: x[:, :1] - x[:, 0],
        lambda x: torch.from_numpy(np.subtract.outer(*[x[:, 0].numpy()] * 2)),
    ],
)
def test_a_quick_model_that_pairs_its_rows_gets_a_small_call_first(counted, pairs):
    model = counted(lambda x: x.sum(1) + 0 * pairs(x).diagonal(), 2, ZeroDivisionError)
    with pytest.raises(ZeroDivisionError):
        sa.sobol(model, PROBLEM)
    assert model.calls[1] <= 1024


def test_a_wide_temporary_is_seen_in_the_first_call(counted):
    model = counted(lambda x: x[:, :1].repeat(1, 2**19).mean(1) + x[:, 1])
    sa.sobol(model, sa.Problem.uniform(2), 16)
    assert max(model.calls) * 2**19 <= sizer.LARGEST_TEMPORARY


def test_a_model_that_is_all_overhead_soon_has_large_calls(monkeypatch):
    model = Timed(monkeypatch, lambda rows: 1 + 1e-5 * rows)
    sa.sobol(model, PROBLEM, 4096, progress=True)
    assert len(model.calls) <= 8


def test_compiling_for_each_new_size_does_not_stop_the_growth(monkeypatch):
    compiled = {8}

    def cost(rows):
        is_new = rows not in compiled
        compiled.add(rows)
        return 5 * is_new + 0.001 + 1e-6 * rows

    model = Timed(monkeypatch, cost)
    sa.sobol(model, PROBLEM, 2**16)
    assert max(model.calls) > 10_000


@pytest.mark.parametrize("workers", [1, 3, 6, 12, 32, 100])
@pytest.mark.parametrize("seconds", [0.1, 3])
@pytest.mark.parametrize("batch_size", [None, 160])
def test_a_bar_or_a_checkpoint_costs_no_throughput(
    monkeypatch, tmp_path, workers, seconds, batch_size
):
    def spent(**options):
        model = Timed(monkeypatch, on_threads(workers, seconds))
        sa.sobol(model, PROBLEM, 2048, batch_size=batch_size, **options)
        assert batch_size is None or set(model.calls[1:]) == {160}
        return model.seconds

    watched = spent(progress=True), spent(checkpoint=tmp_path / "study", checkpoint_seconds=2)
    assert max(watched) <= 1.05 * spent()


@pytest.mark.parametrize("watch", ["progress", "checkpoint"])
def test_a_slow_models_calls_keep_a_bar_moving_and_fit_between_saves(monkeypatch, tmp_path, watch):
    model = Timed(monkeypatch, lambda rows: 0.003 * rows)
    options = {"checkpoint": tmp_path / "study", "checkpoint_seconds": 2}
    sa.sobol(model, PROBLEM, 1024, **options if watch == "checkpoint" else {"progress": True})
    assert 1 < 0.003 * max(model.calls) <= 2


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-6, 100), min_size=1, max_size=12), st.sampled_from([1, 60, math.inf]))
def test_the_limit_is_always_a_count_of_rows(times, pace):
    growing = ramp.Ramp(8, times[0], pace)
    for seconds in times[1:]:
        growing.took(growing.limit, seconds, 0)
        assert isinstance(growing.limit, int)
        assert growing.limit >= 1


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
        RuntimeError("MPS backend out of memory"),
    ],
)
def test_running_out_of_memory_is_retried_and_then_names_batch_size(ishigami, error):
    def hungry(most, x):
        if len(x) > most(next(calls)):
            raise error
        return ishigami(x)

    calls, run = itertools.count(), partial(sa.sobol, problem=ishigami.problem, n=256, seed=0)
    assert_close(run(partial(hungry, lambda _: 100)).total_order, run(ishigami).total_order)
    for most in (lambda call: 0 if call else 8), (lambda _: 4):
        calls, error.__notes__ = itertools.count(), []
        with pytest.raises(type(error), match="batch_size"):
            run(partial(hungry, most))


def test_the_shortcut_bounds_points_as_rows_are(monkeypatch):
    names, made, init = [f"x{i}" for i in range(10_000)], [], Points.__init__
    groups = {f"g{i}": names[i::4] for i in range(4)}
    problem = sa.Problem(dict.fromkeys(names, (0, 1)), groups)
    monkeypatch.setattr(
        Points, "__init__", lambda *args: made.append(args[3] - args[2]) or init(*args)
    )
    net = nn.Sequential(nn.Linear(10_000, 64), nn.Tanh(), nn.Linear(64, 1))
    assert sa.sobol(net, problem, 256, seed=0).shortcut
    assert max(made) * 2 * 10_000 * 8 <= 2**24


class Holder:
    def __init__(self, net):
        self.net = net

    def predict(self, x):
        return self.net(x)


def test_a_model_knows_the_modules_behind_its_wrappers():
    net = nn.Linear(8, 1)
    wrappers = [net, net.forward, lambda x: net(x), partial(net), Holder(net).predict]
    assert [Model(wrapper).modules for wrapper in wrappers] == [[net]] * 5
    assert Model(lambda x: x.sum(1)).modules == []
    assert Model(torch.compile(lambda x: net(x))).is_compiled


def test_a_model_can_be_pickled():
    model = pickle.loads(pickle.dumps(Model(sa.numpy_model(partial(np.sum, axis=1)))))
    assert model(torch.ones(2, 3)).tolist() == [3, 3]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc that can be changed")
def test_a_study_leaves_the_allocator_as_it_found_it():
    code = """
import numpy as np, psutil, torchsa as sa
sa.sobol(lambda x: x.sum(1), sa.Problem.uniform(3), 1024)
before = psutil.Process().memory_info().rss
arrays = [np.ones(2**20) for _ in range(40)]
del arrays[:-1]
print(psutil.Process().memory_info().rss - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 2**25
