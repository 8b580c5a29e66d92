import json
import math

import numpy as np
import pytest
import torch
from SALib.analyze import morris as salib_morris
from torch import nn

import torchsa as sa
from tests.helpers import assert_same_intervals, seeded

MEASURES = ("mu", "mu_star", "sigma")
EXACT = {"seed": 0, "dtype": torch.float64}
each_scheme = pytest.mark.parametrize("scheme", ["trajectory", "radial"])


def line(x):
    return x[:, 0] - 2 * x[:, 1]


def curves(x):
    return torch.stack([x[:, 0] * x[:, 1].exp() + x[:, 2] ** 2, x.sum(1).sin()], 1)


def assert_same(one, other):
    assert_same_intervals(one, other, MEASURES, rtol=0, atol=1e-9, equal_nan=True)


@each_scheme
@pytest.mark.parametrize("width", [1, 10])
def test_effects_of_a_line_are_its_slopes_times_the_range(scheme, width):
    result = sa.morris(line, sa.Problem.uniform(3, 0, width), 10, scheme=scheme, **EXACT)
    assert result.mu.tolist() == pytest.approx([width, -2 * width, 0], rel=1e-12)
    assert result.mu_star.tolist() == pytest.approx([width, 2 * width, 0], rel=1e-12)
    assert result.sigma.max() < 1e-6
    assert result.evaluations == 40


@pytest.mark.parametrize("levels", [2, 4, 8])
@pytest.mark.parametrize("groups", [None, ["g", "x2", "g"]])
def test_matches_salib_on_the_same_rows(levels, groups):
    theirs = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[0, 1], [-1, 2], [3, 5]]}
    theirs |= {"groups": groups} if groups else {}
    design = sa.MorrisDesign(sa.Problem.from_salib(theirs), 30, 1, levels=levels)
    x = design.samples(dtype=torch.float64)
    y = curves(x)[:, 0]
    result = design.analyze(y)
    expected = salib_morris.analyze(theirs, x.numpy(), y.numpy(), num_levels=levels, seed=1)
    for name in MEASURES:
        signed = slice(1 if groups and name == "mu" else 0, None)
        np.testing.assert_allclose(getattr(result, name)[signed], expected[name][signed], atol=1e-6)


@each_scheme
def test_two_steps_and_any_batch_size_give_one_result(scheme):
    problem = sa.Problem({"a": (0, 1), "b": sa.Normal(0, 1), "c": sa.Beta(2, 7)}, {"g": ["a", "c"]})
    result = sa.morris(curves, problem, 70, scheme=scheme, **EXACT)
    design = sa.MorrisDesign(problem, n=70, seed=0, **json.loads(json.dumps(result.settings)))
    assert_same(design.analyze(curves(design.samples(dtype=torch.float64))), result)
    for size in (2, 7, 1000):
        assert_same(sa.morris(curves, problem, 70, scheme=scheme, batch_size=size, **EXACT), result)


@each_scheme
def test_groups_have_no_sign_and_opposite_factors_do_not_cancel(scheme):
    factors = {"a": (0, 1), "b": (0, 1), "c": (0, 1), "d": sa.Constant(1), "e": sa.Constant(2)}
    problem = sa.Problem(factors, {"pair": ["a", "b"], "lone": ["c", "d"]})
    result = sa.morris(
        lambda x: x[:, 0] - x[:, 1] - 3 * x[:, 2:].prod(1), problem, 200, scheme=scheme, **EXACT
    )
    assert result.mu_star.tolist() == [pytest.approx(1.1, abs=0.3), pytest.approx(6), 0]
    assert result.mu[1:].tolist() == [pytest.approx(-6), 0]
    assert result.mu[0].isnan()
    assert result.sigma[0].isnan()
    assert "no sign" in result.notes[0]


def test_radial_steps_are_never_small_and_see_periodic_effects():
    x = sa.MorrisDesign(sa.Problem.uniform(1), 2000, 0, scheme="radial").samples()
    assert 0.2499 < (x[1::2] - x[::2]).abs().min() < 0.26
    problem = sa.Problem.uniform(2, 0, 2 * math.pi)
    result = sa.morris(lambda x: x[:, 0].sin() ** 2, problem, scheme="radial", seed=0)
    assert result.interval("mu_star")[0][0] > 0.5
    assert result.mu_star[1] == 0


def test_grid_spans_bounded_factors_and_centres_on_slices_of_others():
    problem = sa.Problem({"a": (0, 3), "b": sa.Normal(0, 1), "c": sa.Integer(0, 3)})
    a, b, c = (column.unique().tolist() for column in sa.MorrisDesign(problem, 40, 0).samples().T)
    assert a == pytest.approx([0, 1, 2, 3], abs=1e-6)
    assert b == pytest.approx([-1.15035, -0.31864, 0.31864, 1.15035], abs=1e-5)
    assert c == [0, 1, 2, 3]


@each_scheme
def test_a_seed_keeps_its_rows_and_a_larger_design_extends_them(scheme):
    pinned = {
        "trajectory": [1.0, 0.0, 0.33333, 0.0, 0.33333, 0.66667],
        "radial": [0.79786, 0.05309, 0.34353, 0.05309, 0.79786, 0.73751],
    }
    small, large = (
        sa.MorrisDesign(sa.Problem.uniform(2), n, 7, scheme=scheme).samples() for n in (4, 8)
    )
    assert small[:3].flatten().tolist() == pytest.approx(pinned[scheme], abs=1e-5)
    assert torch.equal(small, large[: len(small)])


def test_radial_steps_take_the_first_layer_shortcut():
    with seeded():
        network = nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 2)).double()
    quick, plain = (
        sa.morris(network, sa.Problem.uniform(6), scheme="radial", seed=0, shortcut=shortcut)
        for shortcut in (None, False)
    )
    assert quick.shortcut
    assert_same(quick, plain)


@each_scheme
def test_wide_blocks_are_split(scheme):
    sizes = []

    def model(x):
        sizes.append(x.numel())
        return x[:, -1].clone()

    result = sa.morris(model, sa.Problem.uniform(3000), 2, scheme=scheme, seed=0)
    assert max(sizes) <= 2**21
    assert result.mu_star.sum() == result.mu_star[-1] == pytest.approx(1)


@each_scheme
def test_runs_on_the_meta_device(scheme):
    problem = sa.Problem({"a": (0, 1), "b": sa.Normal(0, 1), "c": (0, 1)}, {"g": ["a", "c"]})
    result = sa.morris(curves, problem, scheme=scheme, device="meta")
    assert result.sigma.is_meta
    assert result.interval("mu_star")[0].shape == (2, 2)


@pytest.mark.parametrize(("scheme", "variance"), [("trajectory", 5 / 36), ("radial", 1 / 12)])
def test_intervals_cover(scheme, variance):
    # The effect of either factor of x1 * x2 is the other's value.
    exact, hits = {"mu": 0.5, "mu_star": 0.5, "sigma": math.sqrt(variance)}, []
    for seed in range(100):
        result = sa.morris(lambda x: x.prod(1), sa.Problem.uniform(2), 40, scheme=scheme, seed=seed)
        ends = {name: result.interval(name) for name in MEASURES}
        hits.append(torch.stack([(a <= exact[m]) & (exact[m] <= b) for m, (a, b) in ends.items()]))
    coverage = torch.stack(hits).double().mean((0, 2))
    assert ((coverage > 0.89) & (coverage < 0.995)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 5}, "even"),
        ({"levels": 0}, "at least 2"),
        ({"scheme": "radail"}, "Did you mean 'radial'"),
        ({"scheme": "radial", "levels": 6}, "no grid"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sa.morris(line, sa.Problem.uniform(2), **options)
