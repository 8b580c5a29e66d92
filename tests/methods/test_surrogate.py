"""`indices` with a surrogate gives the model's own indices, whatever the surrogate is like."""

import re
import runpy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

import torchsa as sa
from benchmarks.chaos import exact
from tests.helpers import ROOT, assert_same_intervals, covered
from torchsa._methods.chaos import fit

f = sa.functions.ishigami()
TRIAL_ROWS = 16  # at most, that only try the model


def close(x):
    return f(x) + 0.1 * x[:, 1]


def useless(x):
    return x[:, 2]


def study(surrogate, model=f, **options):
    return sa.indices(model, f.problem, surrogate=surrogate, **{"seed": 0, "tol": 0.02} | options)


@pytest.fixture(autouse=True)
def few_candidates(monkeypatch):
    monkeypatch.setattr(fit, "CANDIDATES", 300)


def test_an_expansion_certifies_the_borehole_from_few_runs(counted):
    borehole = sa.functions.borehole()
    model = counted(borehole)
    result = sa.indices(model, borehole.problem, tol=0.001, surrogate="chaos", seed=0)
    assert result.converged
    assert_allclose(exact(result), exact(borehole), atol=0.001)
    assert_allclose([result.mean, result.variance], [borehole.mean, borehole.variance], rtol=2e-3)
    assert sum(model.calls) - TRIAL_ROWS <= result.evaluations <= sum(model.calls) < 7000


def test_the_surrogates_bias_is_corrected_in_any_units():
    def biased(x):
        return 1e6 - 50 * (f(x).double() + 0.8 * x[:, 2])  # x3 would have 0.13 alone

    result = study(biased, tol=None, max_evaluations=6000)
    assert "It was corrected" in result.notes[-1]
    assert result.converged is None
    assert result.evaluations <= 6000
    assert_allclose(exact(result), exact(f), atol=0.03)
    assert_allclose([result.mean, result.variance], [f.mean, f.variance], rtol=0.04)


def test_intervals_cover():
    results = [study(close, seed=seed, tol=0.04) for seed in range(15)]
    held = [covered(r, "total_order", f.total_order.numpy()) for r in results]
    held += [covered(r, "first_order", f.first_order.numpy()) for r in results]
    assert np.mean(held) > 0.88
    assert max(result.evaluations for result in results) < 6000


@pytest.mark.parametrize("surrogate", [useless, lambda x: 0 * x[:, 0]])
def test_a_useless_surrogate_is_set_aside(surrogate, counted):
    model, alone = counted(f), study(None)
    result = study(surrogate, model)
    assert_same_intervals(result, alone, ["first_order", "total_order"])
    assert sum(model.calls) - TRIAL_ROWS <= result.evaluations < 1.5 * alone.evaluations
    assert "too poor to help" in result.notes[-1]


def test_a_useless_surrogate_gets_one_comparison_however_loose_the_goal():
    problem, weights = sa.Problem.uniform(200), torch.arange(1.0, 201) ** -2
    result = sa.indices(
        lambda x: x @ weights, problem, tol=0.2, surrogate=lambda x: x[:, -1], seed=0
    )
    assert f"too poor to help, which took {64 * 202:,} runs" in result.notes[-1]
    assert result.evaluations < 1.5 * (result.evaluations - 64 * 202)


def test_a_rare_event_that_the_surrogate_lacks_is_found():
    def rare(x):
        return x[:, 0] + 10 * (x[:, 1] > 0.999)

    share = 0.0999 / (0.0999 + 1 / 12)
    for seed in range(3):
        options = {"tol": 0.1, "seed": seed, "surrogate": lambda x: x[:, 0]}
        result = sa.indices(rare, sa.Problem.uniform(3), **options)
        assert_allclose(result.total_order, [1 - share, share, 0], atol=0.15)


def test_intervals_cover_a_rare_event_that_both_models_have():
    def rare(x):
        return x[:, 0] + 4 * ((x[:, 1] > 0.96) & (x[:, 2] > 0.96))

    def surrogate(x):  # whose slope on the usual rows is wrong for the event
        return rare(x) + 0.05 * x[:, 0]

    chance, problem = 0.04**2, sa.Problem.uniform(3)
    variance = 1 / 12 + 16 * chance * (1 - chance)
    totals = np.array([1 / 12, 16 * chance * 0.96, 16 * chance * 0.96]) / variance
    results = [sa.indices(rare, problem, tol=0.05, surrogate=surrogate, seed=s) for s in range(10)]
    assert np.mean([covered(result, "total_order", totals) for result in results]) > 0.85


def test_groups_outputs_and_a_module_of_another_dtype():
    problem = sa.Problem(
        {"a": (0, 1), "b": (0, 1), "c": (0, 1), "d": sa.Constant(1)}, groups={"g": ["a", "c"]}
    )
    weights = torch.tensor([[1.0, 2, 1, 5], [0, 1, 3, 0]])
    linear = nn.Linear(4, 2).double()
    linear.weight.data = weights.double() + 0.01
    network = nn.Sequential(linear, nn.Dropout())
    for surrogate in network, "chaos":
        result = sa.indices(lambda x: x @ weights.T, problem, surrogate=surrogate, seed=0)
        assert_allclose(result.total_order, [[1 / 3, 0.9], [2 / 3, 0.1], [0, 0]], atol=0.01)
        assert_allclose(result.aggregate_first_order, [11 / 16, 5 / 16, 0], atol=0.01)
        assert "It was corrected" in result.notes[-1]
    assert network.training


BEAM = sa.Problem({"load": (0, 1), "kind": sa.Categorical(["soft", "hard"])})
BEAM_TOTALS = [[1 / 4, 1], [3 / 4, 0]]  # of the outputs "bend" and "stress"


def one_beam(load, kind):
    return {"bend": load + (kind == "hard"), "stress": 2 * load}


def beams(load, kind):
    return {"stress": 2 * load, "bend": load + kind}


def beam_rows(x):
    return x @ torch.tensor([[1.0, 2], [1, 0]])  # which refuses a simulator's float64


@pytest.mark.parametrize(
    ("model", "surrogate"),
    [
        (sa.simulator(one_beam), "chaos"),
        (sa.simulator(one_beam), beam_rows),
        (sa.simulator(one_beam), sa.named_model(beams)),
        (beam_rows, sa.simulator(one_beam)),
        (beam_rows, sa.frame_model(lambda frame: one_beam(frame.load, frame.kind))),
        (beam_rows, sa.ensemble([lambda x, w=w: beam_rows(x) + w * x for w in (-3, 3)])),
        (sa.ensemble([beam_rows, lambda x: 2 * beam_rows(x)]), beam_rows),
    ],
)
@pytest.mark.filterwarnings("ignore:Not converged")
def test_either_model_may_be_an_adapter(model, surrogate):
    result = sa.indices(model, BEAM, surrogate=surrogate, tol=0.02, max_evaluations=400, seed=0)
    assert_allclose(result.total_order, BEAM_TOTALS, atol=0.01)
    assert float(re.search(r"misses (\S+)", result.notes[-1])[1]) < 1e-9


def test_a_surrogate_must_have_the_models_keys():
    with pytest.raises(ValueError, match=r"surrogate .*'sag'.* costly model's .*'bend'"):
        sa.indices(sa.simulator(one_beam), BEAM, surrogate=lambda x: {"sag": x[:, 0], "stress": x})


@pytest.mark.parametrize(
    ("surrogate", "call"), [("chaos", 3), ("chaos", 9), (close, 5), (close, 30), (useless, 40)]
)
def test_an_interrupted_study_repeats_no_run(surrogate, call, counted, tmp_path):
    options = {"batch_size": 80, "dtype": torch.float64}
    whole, stopped, resumed = counted(f), counted(f, call), counted(f)
    expected = study(surrogate, whole, **options)
    with pytest.raises(KeyboardInterrupt):
        study(surrogate, stopped, checkpoint=tmp_path / "c", **options)
    result = study(surrogate, resumed, checkpoint=tmp_path / "c", **options)
    assert result.evaluations == expected.evaluations
    assert_same_intervals(result, expected, set(result.quantities) - {"blocks"}, atol=1e-6, rtol=0)
    assert sum(stopped.calls + resumed.calls) <= sum(whole.calls) + TRIAL_ROWS


def test_a_study_goes_on_with_a_larger_budget_and_the_same_surrogate():
    with pytest.warns(UserWarning, match="Not converged"):
        short = study(close, max_evaluations=700)
    assert short.evaluations <= 700
    assert study(close, resume=short).converged
    with pytest.raises(ValueError, match="not the one that the study began with"):
        study(f, resume=short)
    with pytest.raises(ValueError, match="surrogate='given', not None"):
        study(None, resume=short)
    with pytest.raises(ValueError, match="past max_evaluations"):
        study(close, resume=short, max_evaluations=300)


def test_failed_runs_are_named_or_dropped():
    def failing(x):
        return f(x).masked_fill(x[:, 2] > 3.1, torch.nan)

    with pytest.raises(ValueError, match=r"x3=3\.1"):
        study("chaos", failing)
    with pytest.warns(UserWarning, match="Dropped"):
        result = study("chaos", failing, on_invalid="drop")
    assert_allclose(exact(result), exact(f), atol=0.02)


@pytest.mark.parametrize(
    ("surrogate", "options", "fault"),
    [
        ("kriging", {}, "must be a model or 'chaos'"),
        (lambda x: x, {}, "has 3 outputs, and the model 1"),
        (lambda x: x[:, 0].log(), {}, "surrogate gave an output that is NaN"),
        (lambda x: f(x) / (x[:, 0] < 3.14), {}, "With the surrogate as the model"),
        (lambda x: torch.rand(len(x)), {}, "it is noisy"),
        (lambda x: f(x - x.mean(0)), {}, "depends on the other rows"),
        (lambda x1, x2, x3: x1, {}, "With the surrogate as the model: .* Pass torchsa.named_model"),
        ("chaos", {"max_evaluations": 200}, "takes 224 runs"),
    ],
)
def test_a_bad_surrogate_is_refused_before_the_runs(surrogate, options, fault, counted):
    model = counted(f)
    with pytest.raises(ValueError, match=fault):
        study(surrogate, model, **options)
    assert sum(model.calls) <= TRIAL_ROWS


def test_the_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples" / "costly_model.py"))
    assert_allclose(exact(found["fit"]), exact(found["certified"]), atol=0.001)
    assert found["certified"].converged
