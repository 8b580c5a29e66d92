"""Every method that streams can stop, resume and grow."""

from functools import partial

import pytest
import torch

import torchsa as sa
from tests.helpers import STREAMING, assert_same_intervals

PROBLEM = sa.Problem({"x1": (0, 1), "x2": sa.LogNormal(0, 0.3), "x3": sa.Normal(0, 1)})
WATCHED = {
    "shapley": "shapley",
    "morris": "mu_star",
    "dgsm": "upper_bound",
    "dgsm by differences": "upper_bound",
    "anova_components": "main_effect",
    "fixing_error": "error",
}
each_method = pytest.mark.parametrize("name", STREAMING)


def model(x):
    return 100 * torch.stack([x[:, 0] * x[:, 1] + x[:, 2].exp(), x.sum(1).square()], 1)


def study(name, function=model, **options):
    return STREAMING[name](function, PROBLEM, **{"n": 256, "dtype": torch.float64} | options)


def assert_same(result, expected):
    assert str(result) == str(expected)
    assert len(result.history) == len(expected.history)
    names = set(expected.quantities) - {"grid"}
    assert_same_intervals(result, expected, names, rtol=1e-7, atol=1e-6)


@each_method
@pytest.mark.parametrize("options", [{}, {"tol": 0.1}])
def test_a_stopped_study_resumes_without_repeating_a_run(name, options, counted, tmp_path):
    run = partial(study, name, batch_size=50, **options)
    stopped, resumed, whole = counted(model, 4), counted(model), counted(model)
    with pytest.raises(KeyboardInterrupt):
        run(stopped, seed=3, checkpoint=tmp_path / "study")
    assert_same(run(resumed, checkpoint=tmp_path / "study"), run(whole, seed=3))
    assert sum(resumed.calls) < sum(whole.calls) - 50


@each_method
def test_a_result_is_extended(name):
    assert_same(study(name, n=1024, resume=study(name, seed=1)), study(name, n=1024, seed=1))


@each_method
def test_tol_stops_at_the_first_size_that_is_narrow_enough(name, tmp_path):
    def widest(step):
        value, (_, high) = getattr(step, WATCHED[name]), step.interval(WATCHED[name])
        has_unit = name in ("morris", "anova_components")
        return ((high - value) / (step.variance.sqrt() if has_unit else 1)).max()

    result = study(name, n=32, tol=0.05, seed=0)
    *earlier, last = map(widest, result.history)
    assert result.converged
    assert last <= 0.05 < min(earlier)
    result.save(tmp_path / "r.json")
    assert_same(sa.load(tmp_path / "r.json"), result)
    assert result.plot("convergence", output=0).get_xlabel() == "model runs"


@each_method
def test_another_methods_checkpoint_is_refused_both_ways(name, tmp_path):
    sobol = partial(sa.sobol, model, PROBLEM, 256, seed=0, dtype=torch.float64)
    for i, (first, second) in enumerate(
        [(sobol, partial(study, name)), (partial(study, name), sobol)]
    ):
        first(checkpoint=tmp_path / str(i))
        with pytest.raises(ValueError, match="is for method="):
            second(checkpoint=tmp_path / str(i))


def test_other_fixed_values_are_another_study(tmp_path):
    sa.fixing_error(model, PROBLEM, {"x1": 0.5}, 64, checkpoint=tmp_path / "study")
    with pytest.raises(ValueError, match="values="):
        sa.fixing_error(model, PROBLEM, {"x1": 0.6}, 64, checkpoint=tmp_path / "study")


@pytest.mark.parametrize(
    "method", [sa.rbd, sa.output_distribution, partial(sa.factor_fixing, budget=0.1)]
)
def test_a_method_that_cannot_resume_refuses_a_checkpoint(method, tmp_path):
    with pytest.raises(TypeError, match="no option 'checkpoint'"):
        method(model, PROBLEM, checkpoint=tmp_path / "study")
    assert not list(tmp_path.iterdir())
