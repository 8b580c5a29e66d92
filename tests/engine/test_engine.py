"""Batching, devices and the state that a study must leave alone."""

import io
import pickle
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from torchsa._engine import progress

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available(), *["mps"] * torch.mps.is_available()]
DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
GROUPED = sa.Problem(dict.fromkeys("abcd", (0, 1)), groups={"g": ["a", "d"]})


def two_outputs(x):
    return torch.stack([x.prod(1), x[:, 0] ** 2 + x[:, 1]], 1)


def test_a_design_that_fits_takes_one_call_after_a_few_witness_rows(ishigami, counted, monkeypatch):
    monkeypatch.setattr("torchsa._engine.sizer.QUICK_SECONDS", float("inf"))  # on a busy machine
    model = counted(ishigami)
    sa.sobol(model, ishigami.problem, 4096)
    assert model.calls == [8, 4096 * 5]


@pytest.mark.parametrize("method", [sa.sobol, sa.morris, sa.rbd])
def test_an_output_that_depends_on_its_place_in_the_call_counts_as_noise(method):
    with pytest.warns(UserWarning, match="other outputs for the same rows"):
        method(lambda x: x[:, 0].cumsum(0), sa.Problem.uniform(3), 256, seed=0)


@pytest.mark.parametrize("problem", [GROUPED, sa.Problem.uniform(4)])
@pytest.mark.parametrize("spoil", [torch.Tensor.zero_, torch.Tensor.t_, lambda x: x.resize_(0)])
def test_what_a_model_does_to_its_input_reaches_no_later_call(problem, spoil):
    design = sa.SobolDesign(problem, 64, seed=0, second_order=True)
    result = sa.sobol(
        lambda x: (x.prod(1), spoil(x))[0], problem, 64, seed=0, second_order=True, batch_size=50
    )
    assert_close(result.second_order, design.analyze(design.samples().prod(1)).second_order)


@pytest.mark.parametrize(("threads", "blocks"), [(1, 32), (2, 64), (64, 128)])
def test_more_threads_get_larger_calls(counted, monkeypatch, threads, blocks):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    model = counted(lambda x: x.sum(1))
    sa.sobol(model, sa.Problem.uniform(100), 1024)
    assert max(model.calls) == model.calls[-1] == 102 * blocks


def test_a_large_design_is_streamed_unless_batch_size_allows_one_call(counted):
    problem = sa.Problem.uniform(100)
    streamed, whole = counted(lambda x: x.sum(1)), counted(lambda x: x.sum(1))
    sa.sobol(streamed, problem, 1024)
    sa.sobol(whole, problem, 1024, batch_size=10**6)
    assert len(streamed.calls) > 3
    assert all(rows % 102 == 0 for rows in streamed.calls[1:])
    assert whole.calls == [8, 1024 * 102]


@pytest.mark.filterwarnings("ignore:n.* is not a power of two")
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    n=st.integers(9, 150),
    batch_size=st.integers(1, 200),
    problem=st.sampled_from([GROUPED, sa.Problem.uniform(4)]),
    options=st.sampled_from(
        [
            {"second_order": True, "pair_totals": True},
            {"replicates": 3},
            {"scheme": "winding", "resamples": 2},
            {"subsets": [["b", "c"]], "estimator": "owen"},
        ]
    ),
)
def test_the_result_is_the_same_at_any_batch_size(n, batch_size, problem, options):
    problem, sizes = GROUPED if "subsets" in options else problem, []
    whole = sa.sobol(two_outputs, problem, n, seed=0, **options)
    parts = sa.sobol(
        lambda x: sizes.append(len(x)) or two_outputs(x),
        problem,
        n,
        seed=0,
        batch_size=batch_size,
        **options,
    )
    assert max(sizes) <= batch_size
    for name in whole.quantities:
        assert_close(parts.interval(name), whole.interval(name), rtol=1e-9, atol=1e-9)


def test_many_outputs_give_what_each_gives_alone():
    weights = torch.randn(3, 40, generator=torch.Generator().manual_seed(0))
    problem = sa.Problem.uniform(3)
    together = sa.sobol(lambda x: (x @ weights).sin() + 100, problem, seed=0, second_order=True)
    alone = sa.sobol(lambda x: (x @ weights).sin()[:, 7] + 100, problem, seed=0, second_order=True)
    for name in alone.quantities:
        assert_close(getattr(together, name)[..., 7], getattr(alone, name), rtol=1e-5, atol=1e-6)


def test_outputs_may_be_integers_in_some_calls_only():
    def model(x):
        y = (x[:, 0] > 0.5) + 0.25 * (x[:, 1] > 0.99)
        return y.long() if (y == y.round()).all() else y

    small, whole = (
        sa.sobol(model, sa.Problem.uniform(2), 256, seed=0, batch_size=size) for size in (4, None)
    )
    assert whole.total_order[1] > 0
    assert_close(small.total_order, whole.total_order)


def test_one_problem_serves_studies_in_several_dtypes():
    problem, seen = sa.Problem({"a": sa.Normal(0, 1), "b": (2, 3)}), []
    for dtype in (torch.float32, torch.float64, torch.float32):
        with torch.inference_mode(dtype == torch.float64):
            seen.append(sa.SobolDesign(problem, 8, seed=0).samples(dtype=dtype))
    assert [x.dtype for x in seen] == [torch.float32, torch.float64, torch.float32]
    assert torch.equal(seen[0], seen[2])
    assert torch.equal(seen[1], sa.SobolDesign(problem, 8, seed=0).samples(dtype=torch.float64))
    assert pickle.loads(pickle.dumps(problem)) == problem


def test_calls_are_halved_when_memory_runs_out(ishigami):
    def hungry(x):
        if len(x) > 700:
            raise torch.OutOfMemoryError
        return ishigami(x)

    result = sa.sobol(hungry, ishigami.problem, 1024, seed=0)
    assert_close(result.total_order, sa.sobol(ishigami, ishigami.problem, 1024, seed=0).total_order)


@pytest.mark.parametrize("batch_size", [None, 3, 64])
def test_a_model_may_overwrite_its_input_and_return_a_view_of_it(batch_size):
    problem = sa.Problem.uniform(3)
    result = sa.sobol(lambda x: x.mul_(2)[:, :2], problem, 64, seed=0, batch_size=batch_size)
    assert_close(
        result.total_order, sa.sobol(lambda x: 2 * x[:, :2], problem, 64, seed=0).total_order
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("device", DEVICES)
def test_every_device_and_dtype_reaches_the_exact_indices(ishigami, device, dtype):
    if (device, dtype) == ("mps", torch.float64):
        pytest.skip("MPS has no float64")

    def model(x):
        assert (x.device.type, x.dtype) == (device, dtype)
        return ishigami(x)

    result = sa.sobol(
        model, ishigami.problem, 2**14, second_order=True, seed=0, device=device, dtype=dtype
    )
    for name in ("first_order", "total_order", "second_order"):
        assert_close(getattr(result, name).cpu(), getattr(ishigami, name), atol=0.01, rtol=0)
        assert result.std_error(name).max() < 0.02


@pytest.mark.parametrize("batch_size", [None, 3, 40])
@pytest.mark.parametrize(
    "options",
    [
        {"second_order": True, "pair_totals": True},
        {"replicates": 4, "on_invalid": "drop", "shortcut": False},
        {"scheme": "winding"},
        {"subsets": [["g", "b"]]},
    ],
)
def test_the_batch_loop_never_leaves_the_device(options, batch_size):
    """The meta device raises on a stray CPU tensor and on any look at a value."""
    factors = {"a": sa.Beta(2, 7), "b": sa.Normal(0, 1), "c": sa.Integer(0, 2), "d": (0, 1)}
    net = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2)).to("meta")
    result = sa.sobol(
        net, sa.Problem(factors, {"g": ["a", "d"]}), 8, batch_size=batch_size, **options
    )
    low, _ = result.interval("total_order")
    assert low.is_meta
    assert low.shape == (3, 2)


def test_nothing_global_changes(ishigami):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    str(sa.sobol(ishigami, ishigami.problem, 64, dtype=torch.float64))
    assert torch.equal(state, torch.get_rng_state())
    assert (threads, torch.float32) == (torch.get_num_threads(), torch.get_default_dtype())
    assert torch.is_grad_enabled()


def test_torchs_default_device_and_inference_mode_are_no_obstacle(ishigami):
    expected = sa.sobol(ishigami, ishigami.problem, 64, seed=0)
    with torch.device("meta"):
        elsewhere = str(sa.sobol(ishigami, ishigami.problem, 64, seed=0, device="cpu"))
    with torch.inference_mode():
        inferred = sa.sobol(ishigami, ishigami.problem, 64, seed=0)
    assert elsewhere == str(inferred) == str(expected)


def test_a_module_is_left_as_found_after_an_error():
    net = nn.Sequential(nn.Linear(2, 2), nn.Dropout(), nn.BatchNorm1d(2).eval())
    with pytest.raises(RuntimeError):
        sa.sobol(net, sa.Problem.uniform(3), 64)
    assert [part.training for part in net.modules()] == [True, True, True, False]
    assert torch.is_grad_enabled()


def test_a_drawn_seed_is_recorded_and_repeats_the_study(ishigami):
    first, second = (sa.sobol(ishigami, ishigami.problem, 64) for _ in range(2))
    assert first.seed != second.seed
    assert torch.equal(
        first.total_order, sa.sobol(ishigami, ishigami.problem, 64, seed=first.seed).total_order
    )


def test_a_result_can_cross_processes(ishigami):
    result = sa.sobol(lambda x: ishigami(x), ishigami.problem, 64, tol=0.2)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize(
    ("terminal", "delay", "option", "shown"),
    [
        (True, 0, None, True),
        (True, 60, None, False),
        (False, 0, None, False),
        (False, 60, True, True),
        (True, 0, False, False),
    ],
)
def test_progress_shows_for_long_runs_in_a_terminal(
    ishigami, monkeypatch, terminal, delay, option, shown
):
    stderr = io.StringIO()
    monkeypatch.setattr(stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(sys, "stderr", stderr)
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    sa.sobol(ishigami, ishigami.problem, 64, batch_size=50, progress=option)
    assert ("runs" in stderr.getvalue()) == shown


def test_importing_loads_no_optional_package():
    code = "import sys, torchsa; print({'pandas', 'matplotlib', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_model_may_reuse_its_output_between_small_calls(tmp_path):
    problem, out, path = sa.Problem.uniform(3), torch.empty(64), tmp_path / "study"

    def run(*weights, batch_size):
        def model(x):
            return torch.mv(x, torch.tensor(weights), out=out[: len(x)])

        return sa.sobol(model, problem, 64, seed=0, batch_size=batch_size, checkpoint=path)

    assert not run(1.0, 1, 1, batch_size=4).notes
    assert not run(1.0, 1, 1, batch_size=64).notes
    with pytest.raises(ValueError, match="another model"):
        run(1.0, 2, 3, batch_size=4)


@pytest.mark.parametrize("batch_size", [None, 3])
def test_gradients_pass_through_a_model_that_scales_its_input_in_place(batch_size):
    weights, problem = torch.tensor([1.0, 2, 3], requires_grad=True), sa.Problem.uniform(3)

    def gradient(scale):
        options = {"seed": 0, "differentiable": True, "batch_size": batch_size}
        result = sa.sobol(lambda x: scale(x, weights).sum(1), problem, 16, **options)
        return torch.autograd.grad(result.total_order[0], weights)

    assert_close(gradient(torch.Tensor.mul_), gradient(torch.mul))


def test_the_warning_on_noise_gives_its_size():
    def model(x):  # as a solver whose steps depend on the call
        return (x[:, 0] > 0.5) + (0.02 if len(x) > 16 else 0.0)

    with pytest.warns(UserWarning, match=r"off by 2\.0% of their spread"):
        sa.sobol(model, sa.Problem.uniform(2), 64, seed=0)
