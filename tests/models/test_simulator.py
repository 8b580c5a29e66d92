"""Functions for other processes are closures, so that those need not import torch."""

import asyncio
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import torch
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import FIXTURES, ROOT, assert_same_study, line
from torchsa._engine.evaluators.queued import REPEATED_RUNS
from torchsa._io.checkpoint import read_checkpoint

PROBLEM = sa.Problem.uniform(2)
DEPENDENT = sa.Problem(
    {"x1": (0, 1), "x2": (0, 1)}, dependence=sa.GaussianCopula({("x1", "x2"): 0.5})
)
PATIENCE = 120  # seconds, which only a fault uses up
study = partial(sa.sobol, problem=PROBLEM, n=16, seed=0, dtype=torch.float64)
ROWS = sa.SobolDesign(PROBLEM, 16, seed=0).samples(dtype=torch.float64).tolist()
LATE = ROWS[4 * 10 + 1]  # a row that is run once, and not among the first
METHODS = {
    "second_order": partial(sa.sobol, n=16, second_order=True),
    "tol": partial(sa.sobol, n=32, tol=0.1),
    "log": partial(sa.sobol, n=16, transform="log"),
    "indices": partial(sa.indices, tol=None, max_evaluations=1024),
    "chaos": partial(sa.indices, tol=None, max_evaluations=300, surrogate="chaos"),
    "surrogate": partial(sa.indices, tol=None, max_evaluations=300, surrogate=lambda x: x.sum(1)),
    "noisy": partial(sa.indices, tol=None, max_evaluations=160, noisy=True),
    "dependent": partial(sa.indices, problem=DEPENDENT, tol=None, max_evaluations=300),
    "shapley": partial(sa.shapley, problem=DEPENDENT, n=32),
    "morris": partial(sa.morris, n=16),
    "dgsm": partial(sa.dgsm, n=16, mode="finite_differences"),
    "efast": partial(sa.efast, n=129),
    "anova_components": partial(sa.anova_components, n=16, points=3),
    "fixing_error": partial(sa.fixing_error, n=16, values={"x1": 0.5}),
    "factor_mapping": partial(sa.factor_mapping, n=64, region=lambda y: y > 1.5),
    "output_distribution": partial(sa.output_distribution, n=64),
}


def logged(runs, fault=None):
    """`line`, a run at a time. At the late row it gives what `fault` does."""
    late = LATE

    def run(x1, x2):
        runs.append([x1, x2])
        return fault() if fault and [x1, x2] == late else x1 + 2 * x2

    return run


def without_late():
    with pytest.warns(UserWarning, match="Dropped 1 of 16"):
        return study(
            lambda x: line(x).where((x != x.new_tensor(LATE)).any(1), torch.nan), on_invalid="drop"
        )


def dropping(model):
    with pytest.warns(UserWarning, match="Dropped 1 of 16|Runs that failed: 1") as caught:
        result = study(model, on_invalid="drop")
    assert_same_study(result, without_late())
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_gets_what_it_would_from_a_tensor_and_wastes_no_runs(name):
    method, runs = partial(METHODS[name], seed=0), []
    method.keywords.setdefault("problem", PROBLEM)
    with ThreadPoolExecutor(3) as executor:
        result = method(sa.simulator(logged(runs), executor=executor))
    expected = method(line, dtype=torch.float64)
    for quantity in expected.quantities:
        assert_close(getattr(result, quantity), getattr(expected, quantity), equal_nan=True)
    assert len(runs) == result.evaluations + REPEATED_RUNS


def test_a_run_gets_plain_values_and_may_return_an_array():
    kinds, buffer = set(), np.zeros(2)

    def run(size, count, soil, image):
        kinds.add((type(size), type(count), type(soil), image.shape, torch.is_grad_enabled()))
        buffer[:] = size, soil == "clay"
        return buffer

    factors = {"size": (0, 1), "count": sa.Integer(1, 3), "soil": sa.Categorical(["clay", "sand"])}
    problem = sa.Problem(factors | {"image": sa.Field(sa.Normal(0, 1), (2, 3), patch=(2, 3))})
    result = sa.sobol(sa.simulator(run), problem, 64, seed=0)
    assert kinds == {(float, int, str, (2, 3), True)}
    assert (result.total_order > 0).tolist() == [[1, 0], [0, 0], [0, 1], [0, 0]]


def test_a_network_inside_is_not_tried_for_the_shortcut():
    net, runs = torch.nn.Linear(300, 1).double(), []

    def run(**factors):
        runs.append(1)
        return net(torch.tensor(list(factors.values()), dtype=torch.float64))

    result = sa.sobol(sa.simulator(run), sa.Problem.uniform(300), 2, seed=0)
    assert len(runs) == result.evaluations + REPEATED_RUNS


def test_no_run_waits_for_a_slow_one_whatever_the_bar_and_checkpoint_do(tmp_path):
    runs, all_begun = [], threading.Event()

    def run(x1, x2):
        runs.append(1)
        if len(runs) == len(ROWS) + REPEATED_RUNS:
            all_begun.set()
        assert [x1, x2] != ROWS[1] or all_begun.wait(PATIENCE)
        return x1 + 2 * x2

    watched = {"progress": True, "checkpoint": tmp_path / "study", "checkpoint_seconds": 0}
    with ThreadPoolExecutor(2) as executor:
        assert_same_study(study(sa.simulator(run, executor=executor), **watched), study(line))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: sys.exit(3), "SystemExit: 3"),
        (lambda: None, "it returned None"),
        (lambda: float("inf"), "not finite"),
        (lambda: [1.0, 2.0], r"has shape \[2\]"),
    ],
)
def test_a_failed_run_is_named_or_dropped(fault, cause):
    model = sa.simulator(logged([], fault))
    with pytest.raises(ValueError, match=f"x1={LATE[0]!r}, x2={LATE[1]!r}, .*{cause}"):
        study(model)
    assert f"x1={LATE[0]!r}" in dropping(model)


def test_a_first_run_that_gives_nan_does_not_set_the_shape():
    runs = []
    model = sa.simulator(lambda x1, x2: runs.append(1) or (np.nan if len(runs) == 1 else [x1, x2]))
    with pytest.warns(UserWarning, match="Dropped 1 of 16|Runs that failed: 1"):
        assert study(model, on_invalid="drop").output_shape == (2,)


def test_a_dict_of_outputs_and_a_surrogate_survive_an_interruption(tmp_path):
    runs = []

    def run(x1, x2):
        runs.append(1)
        if len(runs) == 200:
            raise KeyboardInterrupt
        return {"sum": x1 + 2 * x2, "path": x1 + x2 * np.arange(7)}

    method = partial(METHODS["chaos"], sa.simulator(run), PROBLEM, seed=0)
    with pytest.raises(KeyboardInterrupt):
        method(checkpoint=tmp_path / "study")
    result = method(checkpoint=tmp_path / "study")
    assert result.select("sum").total_order.tolist() == pytest.approx([0.2, 0.8], abs=1e-3)
    assert len(runs) <= result.evaluations + REPEATED_RUNS + 1 + 10


def test_runs_before_a_failure_are_not_made_again(tmp_path):
    before, after = [], []
    with pytest.raises(ValueError, match="failed") as caught:
        study(sa.simulator(logged(before, lambda: 1 / 0)), checkpoint=tmp_path / "study")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert_same_study(
        study(sa.simulator(logged(after)), checkpoint=tmp_path / "study"), study(line)
    )
    checks = len(after) - len(ROWS[ROWS.index(LATE) :])
    assert after[checks:] == ROWS[ROWS.index(LATE) :]
    assert checks <= 10


def test_the_stored_checkpoint_has_runs_besides_its_sums(tmp_path):
    stored, runs = FIXTURES / "checkpoints" / "v2-simulator.safetensors", []
    (tmp_path / "study").write_bytes(stored.read_bytes())
    assert_same_study(study(sa.simulator(logged(runs)), checkpoint=tmp_path / "study"), study(line))
    assert ROWS[ROWS.index(LATE) - 1] not in runs


@pytest.mark.parametrize(("on_invalid", "count"), [("raise", 1), ("drop", 8)])
def test_a_simulator_that_never_works_is_given_up_at_once(on_invalid, count):
    runs = []
    model = sa.simulator(lambda x1, x2: runs.append(1) or {}["mesh"])
    with pytest.raises(ValueError, match="KeyError: 'mesh'"):
        sa.sobol(model, PROBLEM, on_invalid=on_invalid)
    assert len(runs) == count


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="a keyword for each factor"):
        study(sa.simulator(lambda x: x))
    with pytest.raises(ValueError, match="get_executor"):
        sa.simulator(line, executor=object())
    with pytest.raises(ValueError, match="workers must be at least 1"):
        sa.simulator(line, workers=0)


def test_an_ensemble_may_be_of_simulators():
    members = [sa.simulator(lambda x1, x2, w=w: x1 + w * x2) for w in (1, 2)]
    assert_same_study(study(sa.ensemble(members)).members[1], study(line))


def test_a_worker_that_dies_costs_its_own_run_alone():
    pytest.importorskip("loky")
    model = sa.simulator(logged([], partial(os._exit, 1)), workers=2)
    with pytest.raises(ValueError, match=f"x1={LATE[0]!r}.*WorkerDied"):
        study(model)
    assert "WorkerDied" in dropping(model)
    children = (" ".join(each.cmdline()) for each in psutil.Process().children())
    assert not any("LokyProcess" in command for command in children)


def test_workers_start_without_importing_torch():
    pytest.importorskip("loky")
    model = sa.simulator(lambda x1, x2: x1 + 2 * x2 + ("torch" in sys.modules), workers=2)
    assert_same_study(study(model), study(line))


def test_an_executor_that_breaks_ends_the_study_even_with_drop():
    loky = pytest.importorskip("loky")
    with loky.ProcessPoolExecutor(1) as executor:
        model = sa.simulator(logged([], partial(os._exit, 1)), executor=executor)
        with pytest.raises(ValueError, match="executor has stopped working"):
            study(model, on_invalid="drop")


def test_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    on_loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    # Without a dashboard, the scheduler still serves a few pages. They get a free port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    sizes = {"n_workers": 2, "threads_per_worker": 1, "scheduler_kwargs": scheduler}
    with (
        distributed.LocalCluster(**on_loopback, **sizes) as cluster,
        distributed.Client(cluster) as client,
    ):
        on_cluster = partial(sa.simulator, executor=client.get_executor())
        assert_same_study(study(on_cluster(logged([]))), study(line))
        assert "ZeroDivisionError" in dropping(on_cluster(logged([], lambda: 1 / 0)))
        # Two runs with the same inputs are both made.
        model = on_cluster(lambda x1, x2: 1000 * x1 + os.urandom(1)[0])
        assert sa.indices(model, PROBLEM, noisy=True, tol=None, max_evaluations=160).noise_share > 0
        with pytest.raises(ValueError, match=r"x1=.*KilledWorker"):
            study(on_cluster(logged([], partial(os._exit, 1))))


def test_a_run_that_dask_loses_with_its_worker_is_made_again():
    """On a cluster that takes a race, so here Dask's executor gets a future in that state."""
    cfexecutor = pytest.importorskip("distributed.cfexecutor")
    runs = []

    async def fetched(raiseit):
        return 1.0

    async def lose(future):
        await cfexecutor._cascade_future(SimpleNamespace(_result=fetched, status="lost"), future)

    class Losing(Executor):
        def submit(self, run):
            future, value = Future(), run()
            if runs[-1] == LATE and runs.count(LATE) == 1:
                asyncio.run(lose(future))
            else:
                future.set_result(value)
            return future

    assert_same_study(study(sa.simulator(logged(runs), executor=Losing())), study(line))
    assert runs.count(LATE) == 2


KILLED = f"""
import sys, time
import torchsa as sa

def run(x1, x2):
    time.sleep({PATIENCE} if [x1, x2] == {LATE} else 0)
    return x1 + 2 * x2

sa.sobol(sa.simulator(run, workers=2), sa.Problem.uniform(2), 16, seed=0, checkpoint=sys.argv[1])
"""


def saved_runs(path):
    saved = read_checkpoint(path)
    return 4 * saved.header["done"] + len(saved.tensors.get("kept/rows", ())) if saved else 0


@pytest.mark.skipif(sys.platform == "win32", reason="It kills a process group.")
def test_finished_runs_survive_a_kill_even_behind_one_that_hangs(tmp_path):
    pytest.importorskip("loky")
    path, runs, due = tmp_path / "study", [], time.monotonic() + PATIENCE
    process = subprocess.Popen([sys.executable, "-c", KILLED, path], start_new_session=True)
    try:
        while saved_runs(path) < len(ROWS) - 1:
            assert process.poll() is None
            assert time.monotonic() < due
            time.sleep(0.05)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    assert_same_study(study(sa.simulator(logged(runs)), checkpoint=path), study(line))
    assert runs[10:] == [LATE]  # after those that recognise the simulator


def test_the_example_finds_that_counters_matter_most(tmp_path, monkeypatch):
    pytest.importorskip("loky")
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(ROOT / "examples" / "slow_simulator.py"), run_name="__main__")[
        "result"
    ]
    assert result.ranking().names[0] == "counters"
    assert 0.05 < result.noise_share < 0.2
