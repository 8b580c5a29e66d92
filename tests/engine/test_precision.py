"""The precision that a model really works in reaches every check, step and note."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from torchsa._engine import trace

WEIGHTS = torch.tensor([[1] + [0.02] * 19])
PROBLEM = sa.Problem.uniform(20)
EXACT = (WEIGHTS[0] ** 2 / WEIGHTS.square().sum()).double()


def layer(bias=16.0, weights=WEIGHTS):
    linear = nn.Linear(weights.shape[1], 1)
    linear.load_state_dict({"weight": weights, "bias": torch.tensor([bias])})
    return linear


class Autocast(nn.Module):
    def __init__(self, inner, before=lambda x: x, after=lambda y: y):
        super().__init__()
        self.inner, self.before, self.after = inner, before, after

    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return self.after(self.inner(self.before(x)))


def under_autocast(method, *args, **options):
    with torch.autocast("cpu", torch.bfloat16):
        return method(*args, **options)


COARSE = {
    "bfloat16": lambda method: partial(method, layer().bfloat16()),
    "autocast around the study": lambda method: partial(under_autocast, method, layer()),
    "autocast in forward": lambda method: partial(method, Autocast(layer())),
    "cast back": lambda method: partial(method, Autocast(layer(), after=torch.Tensor.float)),
    "rescaled": lambda method: partial(
        method, Autocast(layer(), after=lambda y: 0.37 * y.float() - 6)
    ),
    "far offset": lambda method: partial(
        method, Autocast(layer(), after=lambda y: y.float() + 300.3)
    ),
    "in NumPy": lambda method: partial(
        method, sa.numpy_model(lambda x: (x @ WEIGHTS[0].numpy() + 128).astype("f2").astype("f8"))
    ),
}


@pytest.mark.parametrize("form", COARSE)
def test_rounding_that_shows_in_the_totals_gets_one_note_with_its_size(form):
    with pytest.warns(UserWarning, match="Rounding.*total_order are too high.*float32") as caught:
        result = COARSE[form](sa.sobol)(PROBLEM, seed=0)
    assert [str(warning.message) for warning in caught] == list(result.notes)
    assert len(caught) == 1
    said = float(result.notes[0].partition("up to ")[2].split()[0])
    excess = (result.total_order.flatten() - EXACT)[1:].max()
    assert 0.003 < excess < said
    step = 2.0**-3  # of bfloat16 at 16, and of float16 at 128
    assert said == pytest.approx(step**2 / WEIGHTS.square().sum().item(), rel=0.25)


@pytest.mark.parametrize(
    "method", [sa.morris, partial(sa.fixing_error, values={"x2": 0.5}), partial(sa.efast, n=8192)]
)
def test_other_methods_say_so_too(method):
    with pytest.warns(UserWarning, match="Rounding"):
        method(Autocast(layer(), after=torch.Tensor.float), PROBLEM, seed=0)


def test_stored_outputs_show_their_precision_too():
    design = sa.SobolDesign(PROBLEM, 1024, seed=0)
    y = layer()(design.samples()).detach()
    with pytest.warns(UserWarning, match="Rounding.*bfloat16"):
        design.analyze(y.bfloat16().double().numpy())
    assert not [note for note in design.analyze(y).notes if "Rounding" in note]


def test_rounding_that_changes_what_can_be_fixed_is_said_to():
    assert len(sa.factor_fixing(layer(), PROBLEM, budget=0.02, seed=0).names) == 19
    with pytest.warns(UserWarning, match="ounding"):
        fixing = sa.factor_fixing(layer().bfloat16(), PROBLEM, budget=0.02, seed=0)
    assert len(fixing.names) < 19
    assert "may change this decision" in " ".join(str(fixing).split())


@pytest.mark.parametrize(
    "model",
    [
        layer(),
        Autocast(layer(0.0, torch.ones(1, 20)), before=lambda x: x - 0.5),
        lambda x: (x > 0.5).sum(1) / 4 + 10,
        lambda x: (200 * x[:, 0]).floor() + 1000,
        lambda x: x.sum(1) + (x > 0.5).half().sum(1),
    ],
)
def test_rounding_that_does_not_show_gets_no_note(model):
    assert sa.sobol(model, PROBLEM, 1024, seed=0).notes == ()


def test_a_factor_that_autocast_would_distort_is_refused_as_for_a_bfloat16_module():
    problem, line = (
        sa.Problem({"t": (299, 302), "b": (0, 1)}),
        partial(layer, 0.0, torch.ones(1, 2)),
    )
    for run in (
        partial(sa.sobol, line().bfloat16()),
        partial(sa.sobol, Autocast(line(), after=torch.Tensor.float)),
        partial(under_autocast, sa.sobol, line()),
    ):
        with pytest.raises(ValueError, match=r"'t'.*not fit torch\.bfloat16.*in float32"):
            run(problem, 64)
    standardising = Autocast(line(), before=lambda x: x - torch.tensor([300.5, 0.5]))
    result = sa.sobol(standardising, problem, seed=0)
    assert result.total_order.flatten().tolist() == pytest.approx([0.9, 0.1], abs=0.01)


def test_finite_differences_take_a_step_that_suits_autocast_or_refuse():
    run = partial(sa.dgsm, problem=sa.Problem.uniform(3), mode="finite_differences", seed=0)
    weights = torch.tensor([[1.0, 2, 3]])
    with warnings.catch_warnings(action="ignore"):
        result = run(Autocast(layer(-3.0, weights), after=torch.Tensor.float))
    assert_close(result.upper_bound, run(layer(-3.0, weights)).upper_bound, atol=0.03, rtol=0)
    with pytest.raises(ValueError, match=r"rounds to the precision of torch\.bfloat16"):
        run(Autocast(layer(100.0, weights), after=torch.Tensor.float))


@pytest.mark.parametrize("form", ["{:.6g}", "{:.4f}", "{:.6f}", "{:.5e}", "{:.10g}"])
def test_finite_differences_suit_outputs_that_were_printed(form):
    weights = np.array([1, 0.2, 0.02])

    def bounds(offset):
        model = sa.numpy_model(lambda x: [float(form.format(y)) for y in x @ weights + offset])
        return sa.dgsm(model, sa.Problem.uniform(3), mode="finite_differences", seed=0)

    exact = 12 / np.pi**2 * weights**2 / (weights**2).sum()
    result = bounds(20)
    assert result.upper_bound.numpy() == pytest.approx(exact, abs=0.005)
    assert result.notes == ()
    if form == "{:.6g}":
        with pytest.warns(UserWarning, match="may move each bound by .* more digits"):
            bounds(300)


def test_finite_differences_follow_a_model_that_narrows_float64():
    f = sa.functions.ishigami()
    run = partial(sa.dgsm, problem=f.problem, mode="finite_differences", seed=0)
    narrowing = sa.numpy_model(lambda x: f(torch.from_numpy(x).float()).double().numpy())
    assert_close(run(narrowing).upper_bound, run(f).upper_bound, atol=0.002, rtol=0)


def test_tf32_passes_neither_for_noise_nor_for_another_model(monkeypatch, tmp_path):
    kernel = torch.tensor([[[1.0, -2, 0.5]]])

    def model(x):
        y = nn.functional.conv1d(x[:, None] + 3, kernel).square().sum((1, 2))
        return y * (1 + 2**-11 * (len(x) > 64))  # another kernel, and other rounding

    run = partial(sa.sobol, model, sa.Problem.uniform(6), seed=0)
    monkeypatch.setattr(trace, "product_precision", lambda *_: "tf32")
    run(n=256, checkpoint=tmp_path / "study")
    assert run(n=512, checkpoint=tmp_path / "study").notes == ()
    monkeypatch.undo()
    with pytest.warns(UserWarning, match="noise"):
        run(n=256, batch_size=2048)


def test_tf32_is_torchs_default_for_convolutions_on_a_gpu_only():
    gpu, cpu = torch.device("cuda"), torch.device("cpu")
    assert trace.product_precision(gpu, is_convolution=True) == "tf32"
    assert trace.product_precision(gpu) != "tf32"
    assert trace.product_precision(cpu, is_convolution=True) != "tf32"


def test_a_numpy_model_gets_the_datas_own_values():
    """A one-hot encoder knows a category by its exact value."""
    levels = np.array([-0.044641636506989144, 0.05068011873981862])
    problem = sa.Problem({"sex": sa.Categorical(levels), "b": (0, 1)})
    result = sa.sobol(sa.numpy_model(lambda x: (x[:, 0] == levels[1]) + x[:, 1]), problem, seed=0)
    assert result.total_order.tolist() == pytest.approx([0.75, 0.25], abs=0.01)


def test_a_numpy_solver_gets_doubles_for_its_own_small_steps():
    def solved(x):
        return [minimize(lambda t, a=a: (t[0] - a - 1) ** 2, [b / 100]).x[0] for a, b in x]

    result = sa.output_distribution(sa.numpy_model(solved), sa.Problem.uniform(2), 64, seed=0)
    assert float(result.mean) == pytest.approx(1.5, abs=0.01)


def test_a_numpy_model_gets_float32_if_it_or_the_caller_or_a_checkpoint_says_so(tmp_path):
    def dtypes(refuses=False, **options):
        def model(x):
            if refuses and x.dtype != np.float32:
                raise TypeError("Unexpected input data type")
            seen.add(x.dtype.name)
            return x.sum(1)

        seen = set()
        sa.sobol(sa.numpy_model(model), sa.Problem.uniform(2), **{"n": 64} | options)
        return seen

    assert dtypes() == {"float64"}
    assert dtypes(refuses=True) == {"float32"}
    assert dtypes(dtype=torch.float32, checkpoint=tmp_path / "study") == {"float32"}
    assert dtypes(n=128, checkpoint=tmp_path / "study") == {"float32"}


def test_a_numpy_model_gets_float64_inside_a_function_too():
    single = layer(0.0, torch.ones(1, 2))
    problem = sa.Problem({"a": (0, 1), "b": sa.Categorical([0.1, 0.2])})
    inner = sa.numpy_model(lambda x: x[:, 0] + (x[:, 1].astype(float) == 0.1))
    result = sa.sobol(lambda x: 2 * inner(x), problem, seed=0)
    assert result.total_order.tolist() == pytest.approx([0.25, 0.75], abs=0.01)
    beside_float32 = sa.sobol(
        lambda x: single(x)[:, 0] + 0 * torch.tensor(inner(x)), problem, seed=0
    )
    assert float(beside_float32.total_order[0]) == pytest.approx(100 / 103, abs=0.01)
