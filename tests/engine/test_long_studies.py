"""Growing a study, saving it and resuming it."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from functools import partial

import pytest
import safetensors.numpy
import torch
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import FIXTURES, assert_same_study
from torchsa._engine.sums import Sums

CHECKPOINTS = FIXTURES / "checkpoints"


def test_tol_doubles_until_every_interval_is_narrow_and_repeats_no_run(ishigami, counted):
    model = counted(ishigami)
    result = sa.sobol(model, ishigami.problem, 256, tol=0.005, seed=0)
    assert result.converged
    assert sum(model.calls[1:]) == result.evaluations
    assert [step.n for step in result.history] == [256 * 2**i for i in range(len(result.history))]
    widths = [
        max(
            (step.interval(name)[1] - getattr(step, name)).max()
            for name in ("first_order", "total_order")
        )
        for step in result.history
    ]
    assert widths[-1] <= 0.005 < min(widths[:-1])
    assert_close(result.total_order, ishigami.total_order, atol=0.005, rtol=0)
    assert_close(
        result.first_order,
        sa.sobol(ishigami, ishigami.problem, result.n, replicates=16, seed=0).first_order,
    )


def test_a_spent_budget_returns_a_result_that_can_be_resumed(ishigami):
    with pytest.warns(UserWarning, match="Not converged"):
        partial = sa.sobol(ishigami, ishigami.problem, 256, tol=0.005, max_evaluations=6000, seed=0)
    assert partial.converged is False
    assert partial.evaluations == 5120
    assert "Not converged" in str(partial)
    resumed = sa.sobol(ishigami, ishigami.problem, 256, tol=0.005, resume=partial)
    assert_same_study(resumed, sa.sobol(ishigami, ishigami.problem, 256, tol=0.005, seed=0))


def test_tol_passes_over_constant_outputs():
    problem = sa.Problem.uniform(2)
    with pytest.warns(UserWarning, match="constant"):
        assert sa.sobol(lambda x: x * torch.tensor([1, 0]), problem, tol=0.01).converged
    with pytest.warns(UserWarning, match="constant"):
        assert sa.sobol(lambda x: x * 0, problem, tol=0.01).converged is False


@pytest.mark.filterwarnings("ignore:n.* is not a power of two")
@pytest.mark.parametrize(("small", "large"), [(16, 1024), (100, 777)])
@pytest.mark.parametrize(
    "options", [{"second_order": True}, {"replicates": 4}, {"sampler": "monte_carlo"}]
)
def test_a_result_is_extended_without_repeating_a_run(ishigami, counted, small, large, options):
    first = sa.sobol(ishigami, ishigami.problem, small, seed=1, **options)
    model = counted(ishigami)
    extended = sa.sobol(model, ishigami.problem, large, resume=first, **options)
    assert sum(model.calls[1:]) == extended.evaluations - first.evaluations
    assert_same_study(extended, sa.sobol(ishigami, ishigami.problem, large, seed=1, **options))
    assert_same_study(first, sa.sobol(ishigami, ishigami.problem, small, seed=1, **options))


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("options", [{"n": 1024}, {"n": 128, "tol": 0.05}])
def test_a_stopped_study_resumes_where_it_stopped(ishigami, counted, tmp_path, error, options):
    options = options | {"checkpoint": tmp_path / "study", "batch_size": 320}
    stopped, resumed = counted(ishigami, 6, error), counted(ishigami)
    with pytest.raises(error):
        sa.sobol(stopped, ishigami.problem, seed=4, **options)
    result = sa.sobol(resumed, ishigami.problem, **options)
    assert sum(stopped.calls[1:] + resumed.calls[2:]) == result.evaluations
    assert_same_study(
        result, sa.sobol(ishigami, ishigami.problem, seed=4, **options | {"checkpoint": None})
    )
    finished = counted(ishigami)
    assert_same_study(sa.sobol(finished, ishigami.problem, **options), result)
    assert finished.calls == [8, 2]


def test_ctrl_c_in_the_middle_of_an_update_loses_nothing(ishigami, tmp_path, monkeypatch):
    commit, commits = Sums._commit, []

    def torn(self, segments, counts, *rest):
        commits.append(segments)
        if len(commits) == 3:
            self.counts[segments] = counts
            raise KeyboardInterrupt
        commit(self, segments, counts, *rest)

    monkeypatch.setattr(Sums, "_commit", torn)
    options = {"n": 256, "seed": 0, "batch_size": 100, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        sa.sobol(ishigami, ishigami.problem, checkpoint=tmp_path / "study", **options)
    resumed = sa.sobol(ishigami, ishigami.problem, checkpoint=tmp_path / "study", **options)
    assert_same_study(resumed, sa.sobol(ishigami, ishigami.problem, **options))


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_leaves_a_good_checkpoint(ishigami, counted, tmp_path):
    path = tmp_path / "study"
    code = (
        "import sys, torchsa as sa; f = sa.functions.ishigami(); "
        "sa.sobol(f, f.problem, 2**16, seed=0, batch_size=10, "
        "checkpoint=sys.argv[1], checkpoint_seconds=0)"
    )
    with subprocess.Popen([sys.executable, "-c", code, path]) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.2)
        process.kill()
    (tmp_path / ".study.0123abcd.tmp").write_bytes(b"a save cut short")
    model = counted(ishigami)
    result = sa.sobol(model, ishigami.problem, 2**16, checkpoint=path)
    assert 0 < sum(model.calls[2:]) < result.evaluations
    assert_same_study(result, sa.sobol(ishigami, ishigami.problem, 2**16, seed=0))
    assert os.listdir(tmp_path) == ["study"]


def test_a_full_disk_keeps_the_last_state_and_the_result(ishigami, tmp_path, monkeypatch):
    path = tmp_path / "study"
    sa.sobol(ishigami, ishigami.problem, 64, seed=0, checkpoint=path)
    good = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left") as caught:
        result = sa.sobol(
            ishigami, ishigami.problem, 256, checkpoint=path, checkpoint_seconds=0, batch_size=100
        )
    assert len(caught) == 1
    assert (path.read_bytes(), os.listdir(tmp_path)) == (good, ["study"])
    assert_same_study(result, sa.sobol(ishigami, ishigami.problem, 256, seed=0))


def test_failed_runs_never_get_into_a_checkpoint(ishigami, tmp_path):
    calls = []

    def flaky(x):
        calls.append(len(x))
        return ishigami(x) * (torch.nan if len(calls) == 4 else 1)

    options = {"n": 256, "seed": 0, "batch_size": 100, "checkpoint": tmp_path / "study"}
    with pytest.raises(ValueError, match="NaN"):
        sa.sobol(flaky, ishigami.problem, **options)
    assert_same_study(
        sa.sobol(flaky, ishigami.problem, **options),
        sa.sobol(ishigami, ishigami.problem, 256, seed=0),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": sa.Problem.uniform(3, -3, 3)}, "another problem"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"model": sa.functions.ishigami(b=0.11)}, "another model"),
        ({"model": lambda x: sa.functions.ishigami()(x)[:, None]}, "another model"),
        ({"model": lambda x: x[:, 0] * torch.nan}, "another model"),
        ({"second_order": True}, "second_order=False"),
        ({"tol": 0.01}, "began with tol"),
        ({"dtype": torch.float64}, "dtype"),
        ({"n": 32}, "cannot shrink"),
    ],
)
def test_another_studys_checkpoint_is_refused_and_left_alone(ishigami, tmp_path, change, message):
    call = {
        "model": ishigami,
        "problem": ishigami.problem,
        "n": 64,
        "seed": 0,
        "checkpoint": tmp_path / "study",
    }
    sa.sobol(**call)
    before = call["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match=message):
        sa.sobol(**call | change)
    assert call["checkpoint"].read_bytes() == before


def test_a_noisy_model_can_resume(ishigami, tmp_path):
    generator = torch.Generator().manual_seed(0)
    for n in (64, 128):
        with pytest.warns(UserWarning, match="noise"):
            result = sa.sobol(
                lambda x: ishigami(x) + torch.randn(len(x), generator=generator),
                ishigami.problem,
                n,
                checkpoint=tmp_path / "study",
            )
    assert result.n == 128


def test_a_damaged_checkpoint_is_refused_and_left_alone(ishigami, tmp_path):
    path = tmp_path / "study"
    sa.sobol(ishigami, ishigami.problem, 64, seed=0, checkpoint=path)
    good = path.read_bytes()
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in range(0, len(good), 53)]
    foreign = safetensors.numpy.save({"weight": torch.ones(3).numpy()})
    for damaged in [b"", b"text", good[:-1], good[:100], foreign, *flipped]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            sa.sobol(ishigami, ishigami.problem, 64, checkpoint=path)
        assert path.read_bytes() == damaged
    path.write_bytes(good.replace(b'"version":"2"', b'"version":"9"'))
    with pytest.raises(ValueError, match="Upgrade"):
        sa.sobol(ishigami, ishigami.problem, 64, checkpoint=path)


def test_a_checkpoint_that_cannot_be_written_is_refused_at_once(ishigami, counted, tmp_path):
    model = counted(ishigami)
    for path in (tmp_path, tmp_path / "missing" / "study"):
        with pytest.raises(ValueError, match="folder"):
            sa.sobol(model, ishigami.problem, checkpoint=path)
    assert model.calls == []


@pytest.mark.parametrize(
    ("name", "options"),
    [("v1-segments", {"n": 256, "second_order": True}), ("v1-tol", {"n": 64, "tol": 0.05})],
)
def test_stored_checkpoints_resume(ishigami, counted, tmp_path, name, options):
    path = shutil.copy(CHECKPOINTS / f"{name}.safetensors", tmp_path)
    model = counted(ishigami)
    result = sa.sobol(model, ishigami.problem, checkpoint=path, dtype=torch.float64, **options)
    assert sum(model.calls[1:]) < result.evaluations
    assert_same_study(
        result, sa.sobol(ishigami, ishigami.problem, seed=11, dtype=torch.float64, **options)
    )


@pytest.mark.filterwarnings("ignore:Rounding")
@pytest.mark.parametrize(
    "model",
    [
        lambda x, i: x[:, i] > 0.97,
        lambda x, i: (x.sum(1) + x[:, i] + 10).bfloat16(),
        lambda x, i: x.sum(1) + x[:, i] + 1e6,
    ],
)
def test_models_that_look_alike_are_told_apart(tmp_path, model):
    options = {"problem": sa.Problem.uniform(2), "seed": 1, "checkpoint": tmp_path / "study"}
    sa.sobol(lambda x: model(x, 0), n=1024, **options)
    with pytest.raises(ValueError, match="another model"):
        sa.sobol(lambda x: model(x, 1), n=2048, **options)


def test_a_result_further_on_than_its_checkpoint_takes_its_place(ishigami, counted, tmp_path):
    large = sa.sobol(ishigami, ishigami.problem, 1024, seed=0)
    sa.sobol(ishigami, ishigami.problem, 64, seed=0, checkpoint=tmp_path / "older")
    for path in (tmp_path / "older", tmp_path / "new"):
        model = counted(ishigami)
        sa.sobol(model, ishigami.problem, 1024, resume=large, checkpoint=path)
        assert_same_study(sa.sobol(model, ishigami.problem, 1024, checkpoint=path), large)
        assert model.calls == [8, 8]


@pytest.mark.filterwarnings("ignore:The model gave other outputs")
def test_a_model_that_rounds_by_the_size_of_the_call_resumes(tmp_path):
    def model(x):
        return x.sum(1) + (0.01 if len(x) < 16 else 0)

    problem, path = sa.Problem.uniform(3), tmp_path / "study"
    sa.sobol(model, problem, 64, seed=0, checkpoint=path)
    assert sa.sobol(model, problem, 128, checkpoint=path).n == 128


def test_a_solver_whose_steps_depend_on_the_batch_resumes_and_is_told_from_another(tmp_path):
    odeint = pytest.importorskip("torchdiffeq").odeint

    def populations(x, prey=10.0):
        def slope(_, y):
            meetings = y[:, 0] * y[:, 1]
            changes = x[:, 0] * y[:, 0] - x[:, 1] * meetings, x[:, 3] * meetings - x[:, 2] * y[:, 1]
            return torch.stack(changes, 1)

        start = torch.tensor([prey, 5.0]).repeat(len(x), 1)
        return odeint(slope, start, torch.linspace(0, 15, 6), rtol=1e-4, atol=1e-6)[1:].transpose(
            0, 1
        )

    problem = sa.Problem({"a": (0.8, 1.4), "b": (0.3, 0.5), "c": (0.3, 0.5), "d": (0.08, 0.12)})
    for seed in range(3):
        run = partial(sa.sobol, problem=problem, n=128, seed=seed, checkpoint=tmp_path / str(seed))
        with warnings.catch_warnings(action="ignore"):  # its own error may pass for noise
            assert_close(run(populations).total_order, run(populations).total_order)
            with pytest.raises(ValueError, match="another model"):
                run(partial(populations, prey=10.5))


def test_a_user_can_vouch_for_a_model(ishigami, tmp_path):
    run = partial(sa.sobol, problem=ishigami.problem, seed=0, checkpoint=tmp_path / "study")
    run(ishigami, n=1024)
    similar = sa.functions.ishigami(b=0.102)
    with pytest.raises(ValueError, match="check_model=False"):
        run(similar, n=2048)
    with pytest.raises(ValueError, match="other outputs"):
        run(lambda x: x, n=2048, check_model=False)
    run(similar, n=2048, check_model=False)
    assert_close(run(similar, n=4096).total_order, ishigami.total_order, atol=0.02, rtol=0)
