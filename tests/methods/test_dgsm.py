import math

import numpy as np
import pytest
import torch
from SALib.analyze import dgsm as salib_dgsm
from scipy import special, stats
from torch import nn

import torchsa as sa
from tests.helpers import assert_same_intervals, line, seeded
from torchsa._methods.poincare import numerical_length, poincare_length

EXACT = {"seed": 0, "dtype": torch.float64}
CUBE = sa.Problem.uniform(3)
MIXED = sa.Problem({"a": (0, 1), "b": sa.Normal(0, 0.5), "c": sa.LogNormal(0, 0.3), "d": (0, 1)})
each_mode = pytest.mark.parametrize("mode", ["reverse", "forward", "finite_differences"])
each_autograd_mode = pytest.mark.parametrize("mode", ["reverse", "forward"])


def curves(x):
    x[:, 1] *= 2  # overwrites its input, and ignores the last column
    return torch.stack([x[:, 0] * x[:, 1].sin() + x[:, 2] ** 2, x[:, :3].sum(1).tanh()], 1)


def length_of(distribution):
    return poincare_length(sa.Problem({"x": distribution}).distributions[0])


def assert_same(one, other, names=("nu", "upper_bound"), tolerance=1e-9):
    assert_same_intervals(one, other, names, rtol=tolerance, atol=tolerance)


@each_mode
def test_a_line(mode):
    problem = sa.Problem({"a": (0, 3), "b": sa.Normal(5, 0.25), "c": (0, 1)})
    result = sa.dgsm(line, problem, mode=mode, **EXACT)
    assert result.nu.tolist() == pytest.approx([1, 4, 0])
    assert result.upper_bound.tolist() == pytest.approx([9 / math.pi**2, 0.25, 0], rel=0.01)
    assert result.evaluations == (4096 if mode == "finite_differences" else 1024)


@each_mode
def test_modes_and_batch_sizes_agree(mode):
    result = sa.dgsm(curves, MIXED, 64, mode=mode, **EXACT)
    assert_same(sa.dgsm(curves, MIXED, 64, mode=mode, batch_size=3, **EXACT), result)
    tolerance = 1e-4 if mode == "finite_differences" else 1e-9
    assert_same(sa.dgsm(curves, MIXED, 64, **EXACT), result, tolerance=tolerance)


def test_matches_salib_on_the_same_rows():
    f = sa.functions.ishigami()
    calls = []
    result = sa.dgsm(
        lambda x: calls.append(x.clone()) or f(x),
        f.problem,
        256,
        batch_size=1024,
        mode="finite_differences",
        **EXACT,
    )
    x = calls[-1].view(4, 256, 3).transpose(0, 1).flatten(0, 1)
    assert x.abs().max() < math.pi
    theirs = {"num_vars": 3, "names": f.problem.names, "bounds": [[-math.pi, math.pi]] * 3}
    expected = salib_dgsm.analyze(theirs, x.numpy(), f(x).numpy(), num_resamples=2)
    np.testing.assert_allclose(result.nu, expected["vi"], rtol=1e-9)
    np.testing.assert_allclose(result.upper_bound, expected["dgsm"], rtol=1e-9)


@pytest.mark.parametrize("name", ["ishigami", "g", "k", "b", "borehole", "infection", "product"])
def test_bounds_hold_on_the_test_functions(name):
    f = getattr(sa.functions, name)()
    _, high = sa.dgsm(f, f.problem, 4096, **EXACT).interval("upper_bound")
    assert (high >= f.total_order).all()


@pytest.mark.parametrize(
    "distribution",
    [sa.Uniform(2, 5), sa.Normal(1, 3), sa.Triangular(-1, 1, 3), sa.Weibull(1, 2), sa.Gamma(30, 2)],
    ids=repr,
)
def test_numerical_constants_match_closed_forms(distribution):
    assert numerical_length(distribution) == pytest.approx(poincare_length(distribution), rel=2e-3)


@pytest.mark.parametrize(
    ("distribution", "length"),
    [
        (sa.Triangular(0, 0, 1), 1 / special.jn_zeros(1, 1)[0]),
        (sa.TruncatedNormal(0, 1, -1, 1), 1 / math.sqrt(3)),  # between the zeros of x² - 1
        (sa.TruncatedNormal(1e9, 1, 1e9 - 1, 1e9 + 1), 1 / math.sqrt(3)),
        (sa.TruncatedNormal(0, 1, 0, math.inf), 1 / math.sqrt(2)),
        (sa.Beta(1, 1, 0, 1e170), 1e170 / math.pi),
        (stats.logistic(), 2),
        (stats.laplace(0, 3), 6),
        (stats.t(5), math.inf),
        (stats.pareto(3), math.inf),
        (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])), math.nan),
    ],
)
def test_constants_match_published_values(distribution, length):
    assert length_of(distribution) == pytest.approx(length, rel=1e-3, nan_ok=True)


CONTINUOUS = [
    *[sa.Uniform(1, 2), sa.Normal(1, 2), sa.TruncatedNormal(0, 1, 0.5, 3), sa.LogNormal(0, 1)],
    *[sa.LogUniform(0.01, 1), sa.Triangular(0, 0.2, 1), sa.Beta(0.2, 15), sa.Beta(0.5, 0.5)],
    *[sa.Gamma(0.5), sa.Gamma(3), sa.Weibull(0.6), sa.Weibull(2.5), stats.gumbel_r()],
    *[stats.t(3), stats.cauchy(), stats.dweibull(2), sa.Beta(0.05, 0.05)],
]


@pytest.mark.parametrize("distribution", CONTINUOUS)
def test_a_lone_factor_is_bounded_by_at_least_one(distribution):
    def shapes(x):
        return torch.cat([x.asinh(), x.tanh(), (x / 2).atan() ** 2], 1)

    result = sa.dgsm(shapes, sa.Problem({"x": distribution}), 4096, mode="reverse", **EXACT)
    assert (result.upper_bound > 0.995).all()
    assert result.upper_bound.isfinite().all()


@each_mode
def test_the_bound_through_the_normal_score_is_sharp_for_a_logarithm(mode):
    problem = sa.Problem({"a": sa.LogNormal(1, 2), "b": sa.Normal(0, 0.5)})
    result = sa.dgsm(lambda x: x[:, 0].log() + 2 * x[:, 1], problem, 4096, mode=mode, **EXACT)
    assert result.upper_bound.tolist() == pytest.approx([0.8, 0.2], rel=0.01)


@each_mode
@pytest.mark.parametrize("factor", [1000, 1e170, 1e-170])
def test_the_units_of_the_output_do_not_matter(mode, factor):
    scaled = sa.dgsm(lambda x: factor * curves(x), MIXED, 64, mode=mode, **EXACT)
    assert_same(scaled, sa.dgsm(curves, MIXED, 64, mode=mode, **EXACT), ["upper_bound"], 1e-7)


@each_mode
def test_groups_add_up_and_discrete_factors_have_no_bound(mode):
    factors = {"a": (0, 1), "b": (0, 1), "c": sa.Integer(0, 1), "d": sa.Constant(0)}
    problem = sa.Problem(factors, {"g": ["a", "b"]})
    with pytest.warns(UserWarning, match="'c' are NaN"):
        result = sa.dgsm(lambda x: line(x) + x[:, 2:].sum(1), problem, mode=mode, **EXACT)
    assert result.nu.tolist() == pytest.approx([5, math.nan, 0], nan_ok=True)
    expected = [5 / math.pi**2 / (5 / 12 + 1 / 4), math.nan, 0]
    assert result.upper_bound.tolist() == pytest.approx(expected, rel=0.01, nan_ok=True)
    with pytest.raises(ValueError, match="No factor is continuous"):
        sa.dgsm(line, sa.Problem({"a": sa.Integer(0, 3)}), mode=mode)


@each_autograd_mode
@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_a_module_is_left_as_found(mode, context):
    with seeded():
        network = nn.Sequential(nn.Linear(3, 8), nn.ReLU(True), nn.Dropout(), nn.Linear(8, 2))
    network[0].bias.requires_grad_(False)
    with context():
        result = sa.dgsm(network, CUBE, 64, mode=mode, seed=0)
    assert_same(result, sa.dgsm(network, CUBE, 64, seed=0), tolerance=1e-5)
    assert [weight.requires_grad for weight in network.parameters()] == [True, False, True, True]
    assert all(weight.grad is None for weight in network.parameters())
    assert network.training
    assert not result.nu.requires_grad


def test_the_mode_follows_the_shapes_and_what_the_model_allows():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda _, x: 2 * x)
        backward = staticmethod(lambda _, slope: torch.from_numpy(2 * slope.numpy()))

    def wide(x):
        return x.repeat(1, 4)

    assert sa.dgsm(line, CUBE, 16, seed=0).settings == {"mode": "reverse"}
    forward = sa.dgsm(lambda x: 2 * wide(x), CUBE, 16, seed=0)
    reverse = sa.dgsm(lambda x: Doubled.apply(wide(x)), CUBE, 16, seed=0)
    assert (forward.settings["mode"], reverse.settings["mode"]) == ("forward", "reverse")
    assert_same(forward, reverse)


@each_autograd_mode
@pytest.mark.parametrize(
    "model",
    [
        sa.numpy_model(line),
        lambda x: line(x.numpy()),
        lambda x: line(x).detach(),
        lambda x: (9 * line(x)).long(),
    ],
)
def test_a_model_without_gradients_is_pointed_to_finite_differences(mode, model):
    with pytest.raises(ValueError, match="mode='finite_differences'"):
        sa.dgsm(model, CUBE, mode=mode)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: 9 * x[:, 0] + (3 * x[:, 1]).floor(), "all zero .among 'x2', 'x3'"),
        (lambda x: 9 * x[:, 0] + x[:, 1:].sum(1).detach(), "all zero"),
        (lambda x: x.sum(1) + (x[:, 1] > 0.5), "they sum to 0.4"),
    ],
)
def test_missing_gradients_are_noticed(model, message):
    with pytest.warns(UserWarning, match=message):
        sa.dgsm(model, CUBE, seed=0)


def test_round_off_in_finite_differences_is_noticed():
    with pytest.warns(UserWarning, match="Round-off"):
        sa.dgsm(lambda x: line(x) + 1e4, CUBE, mode="finite_differences", seed=0)


def test_a_gradient_that_is_not_finite_is_a_failed_run():
    def model(x):
        return line(x) + 0 * torch.where(x[:, 2] > 0.25, (x[:, 2] - 0.25).sqrt(), 0)

    with pytest.raises(ValueError, match=r"256 of 1,024 runs.*gradients"):
        sa.dgsm(model, CUBE, seed=0)
    with pytest.warns(UserWarning, match="Dropped 256"):
        result = sa.dgsm(model, CUBE, seed=0, on_invalid="drop")
    assert result.nu.tolist() == pytest.approx([1, 4, 0])


@each_mode
def test_runs_on_the_meta_device(mode):
    result = sa.dgsm(curves, MIXED, 16, mode=mode, device="meta")
    assert result.nu.is_meta
    assert result.interval("upper_bound")[0].shape == (4, 2)


def test_intervals_cover():
    # For x1 * x2, nu is 1/3 and the variance 7/144.
    exact, hits = {"nu": 1 / 3, "upper_bound": 48 / 7 / math.pi**2}, []
    for seed in range(50):
        result = sa.dgsm(lambda x: x.prod(1), sa.Problem.uniform(2), 256, seed=seed)
        for name, value in exact.items():
            low, high = result.interval(name)
            assert (high - low < value).all()
            hits.append((low <= value) & (value <= high))
    assert torch.stack(hits).double().mean() > 0.92
