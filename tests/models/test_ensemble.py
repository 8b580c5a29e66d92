import json
import pickle
import runpy
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import FIXTURES, ROOT, assert_same_intervals, covered, line, seeded

PROBLEM = sa.Problem.uniform(2)
DEPENDENT = sa.Problem(
    {"x1": (0, 1), "x2": (0, 1)}, dependence=sa.GaussianCopula({("x1", "x2"): 0.5})
)
WEIGHTS = np.array([1.7, 1.9, 2.0, 2.4])
LINES = [lambda x, w=w: x[:, 0] + w * x[:, 1] for w in WEIGHTS.tolist()]
CURVED = [lambda x, f=f: torch.stack([f(x), f(x) ** 2 * x[:, 0]], 1) for f in LINES]
FIXTURE = FIXTURES / "results" / "ensemble_v2.json"
METHODS = {
    "sobol": partial(sa.sobol, n=256, second_order=True, subsets=[["x1", "x2"]]),
    "ranks": partial(sa.sobol, n=256, transform="rank"),
    "fitted": partial(sa.sobol, n=256, estimator="fitted"),
    "indices": partial(sa.indices, tol=None, max_evaluations=1024),
    "noisy": partial(sa.indices, tol=None, max_evaluations=1024, noisy=True),
    "dependent": partial(sa.indices, problem=DEPENDENT, tol=None, max_evaluations=1024),
    "shapley": partial(sa.shapley, problem=DEPENDENT, n=256),
    "morris": sa.morris,
    "dgsm": partial(sa.dgsm, n=256),
    "rbd": sa.rbd,
    "fast": sa.fast,
    "efast": sa.efast,
    "anova_components": partial(sa.anova_components, n=64, points=3, pairs=[("x1", "x2")]),
    "fixing_error": partial(sa.fixing_error, n=256, values={"x1": 0.5}),
    "factor_mapping": partial(sa.factor_mapping, n=512, region=lambda y: y > 1),
    "output_distribution": partial(sa.output_distribution, n=256, thresholds=[1]),
}


@pytest.fixture(scope="module")
def of_lines():
    return sa.sobol(sa.ensemble(LINES), PROBLEM, 1024, replicates=8, seed=0)


@pytest.mark.parametrize("name", METHODS)
def test_each_member_gets_the_result_that_it_would_alone(name, tmp_path):
    method = partial(METHODS[name], seed=0, dtype=torch.float64)
    method.keywords.setdefault("problem", PROBLEM)
    result = method(sa.ensemble(CURVED), output_names=["p", "q"])
    alone = method(CURVED[-1], output_names=["p", "q"])
    assert (result.output_shape, result.output_names) == ((2,), ("p", "q"))
    assert (result.quantities, len(result.members)) == (alone.quantities, 4)
    for quantity in set(alone.quantities) - {"density", "bin_edges"}:  # members share their bins
        values = torch.stack([getattr(member, quantity) for member in result.members])
        assert_close(values[-1], getattr(alone, quantity), equal_nan=True)
        assert_close(getattr(result, quantity), values.mean(0), equal_nan=True)
    result.save(tmp_path / "result.json")
    assert str(sa.load(tmp_path / "result.json")) == str(result)
    assert len(result.to_pandas())
    assert "mean_spread" in result.to_xarray()
    plt.close(result.plot(output="p").figure)


def test_the_interval_is_students_for_one_more_member(of_lines):
    exact = 1 / (1 + WEIGHTS**2)
    ends = stats.t.interval(0.95, 3, exact.mean(), exact.std(ddof=1) * (1 + 1 / 4) ** 0.5)
    assert [end[0] for end in of_lines.interval("total_order")] == pytest.approx(ends, abs=0.003)


def test_the_two_errors_are_shown_apart(of_lines):
    frame = of_lines.to_pandas()
    spread, sampling = frame["total_order_spread"], frame["total_order_sampling"]
    assert np.allclose(frame["total_order_high"] - frame["total_order"], np.hypot(spread, sampling))
    assert (sampling < 0.02).all()
    assert f"{spread['x1']:.4f} {sampling['x1']:.4f}" in " ".join(str(of_lines).split())
    assert "Use more runs" not in str(of_lines)
    ax = of_lines.plot(quantity="total_order")
    whole, alone = (np.ptp(lines.get_segments()[0][:, 0]) for lines in ax.collections)
    assert (whole, alone) == pytest.approx((2 * spread["x1"], 2 * sampling["x1"]), rel=0.1)
    plt.close(ax.figure)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_members_may_lie_along_an_axis(axis, of_lines):
    model = sa.ensemble(lambda x: torch.stack([f(x) for f in LINES], axis), axis=axis)
    assert_same_intervals(sa.sobol(model, PROBLEM, 1024, replicates=8, seed=0), of_lines)


def test_tol_is_about_sampling_and_a_study_resumes(tmp_path):
    study = partial(sa.sobol, sa.ensemble(LINES), PROBLEM, 64, seed=0)
    study(tol=0.1, checkpoint=tmp_path / "study")
    result = study(tol=0.01, checkpoint=tmp_path / "study")
    assert result.converged
    assert result.to_pandas()["total_order_sampling"].max() < 0.01
    assert_same_intervals(result, study(tol=0.01))
    assert_same_intervals(pickle.loads(pickle.dumps(result)), result)
    plt.close(result.plot("convergence").figure)


def test_named_members_may_take_fields_and_give_dicts_beside_an_expansion(tmp_path):
    problem = sa.Problem({"a": (0, 1), "field": sa.Field(sa.Uniform(0, 1), (2,))})
    members = {
        "one": sa.named_model(lambda a, field: {"p": a + field[:, 0], "q": field}),
        "two": sa.named_model(lambda a, field: {"q": field, "p": a + 2 * field[:, 0]}),
    }
    options = {"tol": None, "max_evaluations": 500, "surrogate": "chaos", "seed": 0}
    sa.indices(sa.ensemble(members), problem, **options).save(tmp_path / "result.json")
    result = sa.load(tmp_path / "result.json").select("p")
    assert result.members[1].total_order.tolist() == pytest.approx([0.2, 0.8, 0], abs=1e-3)
    assert result.total_order.tolist() == pytest.approx([0.35, 0.65, 0], abs=1e-3)


def test_a_decision_allows_for_the_members_doubt():
    members = [lambda x, w=w: x[:, 0] + w * x[:, 1] for w in (0.0, 0.0, 0.0, 0.2)]
    fixing = partial(sa.factor_fixing, problem=PROBLEM, n=256, budget=0.04, seed=0)
    assert fixing(lambda x: x[:, 0] + 0.05 * x[:, 1]).names == ("x2",)
    assert fixing(sa.ensemble(members)).names == ()
    assert sa.variance_cutting(sa.ensemble(LINES), PROBLEM, 256, target=0.5, seed=0).names == (
        "x2",
    )


def test_networks_get_their_dtype_eval_mode_and_the_shortcut():
    with seeded():
        nets = [nn.Sequential(nn.Linear(300, 8), nn.Dropout(), nn.Linear(8, 1)) for _ in range(2)]
    study = partial(sa.sobol, problem=sa.Problem.uniform(300), n=16, seed=0)
    result = study(sa.ensemble([net.double() for net in nets]))
    assert result.shortcut
    assert all(net.training for net in nets)
    assert_close(result.members[1].total_order, study(nets[1]).total_order)


def test_members_that_are_not_fixed_functions_or_are_all_one_get_a_warning():
    with seeded(), pytest.warns(UserWarning, match="draw an ensemble's members once"):
        sa.sobol(sa.ensemble(lambda x: x[:, :1] + torch.randn(len(x), 3), axis=1), PROBLEM, 64)
    net = nn.Sequential(nn.Linear(2, 4), nn.Dropout(), nn.Linear(4, 1))
    with pytest.warns(UserWarning, match="all gave the same outputs"):
        assert "dropout" in sa.sobol(sa.ensemble([net] * 3), PROBLEM, 64).notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([line],), "at least 2 members"),
        ((line,), "axis=1"),
        ((nn.Sequential(nn.Tanh(), nn.Tanh()),), "a Sequential alone"),
        ((LINES, 1), "Leave it out for a list"),
        ((line, 1), "no members along axis=1"),
        ((lambda x: x.repeat(1, 5), 0), "first axis must be the rows"),
        ((lambda x: {"a": x, "b": x}, 1), "not a dict"),
        (([line, CURVED[0]],), "Member 1 gives outputs of shape"),
        (([line, object()],), "Member 1 .* cannot be called"),
        (([line, sa.ensemble(LINES)],), "cannot hold another"),
    ],
)
def test_bad_ensembles_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sa.sobol(sa.ensemble(*arguments), PROBLEM, 64)


def test_the_stored_result_opens(of_lines, tmp_path):
    stored = sa.load(FIXTURE)
    assert_same_intervals(stored, of_lines, rtol=1e-4, atol=1e-6)
    assert_same_intervals(stored.members[2], of_lines.members[2], rtol=1e-4, atol=1e-6)
    record = json.loads(FIXTURE.read_text())
    (tmp_path / "cut.json").write_text(json.dumps(record | {"members": record["members"][:1]}))
    with pytest.raises(ValueError, match="two or more"):
        sa.load(tmp_path / "cut.json")


def test_a_gps_draws_hold_the_true_indices_and_its_mean_does_not(tmp_path, monkeypatch):
    pytest.importorskip("gpytorch")
    monkeypatch.chdir(tmp_path)
    with seeded():
        found = runpy.run_path(str(ROOT / "examples" / "gaussian_process.py"))
    truth, result = found["of_truth"].total_order.numpy(), found["of_draws"]
    assert covered(result, "total_order", truth).all()
    assert not covered(found["of_mean"], "total_order", truth).any()
    frame = result.to_pandas()
    assert (abs(frame["total_order"] - truth) > frame["total_order_sampling"]).any()
    assert Path("gaussian_process.png").exists()
