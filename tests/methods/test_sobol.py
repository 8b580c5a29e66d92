"""Indices against closed forms and peers."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import line

F = sa.functions
ESTIMATORS = """saltelli2010 sobol1993 saltelli2002 jansen owen homma_saltelli sobol2007 janon_monod
martinez azzini""".split()


def near(actual, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    assert_close(actual, expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    "f",
    [
        F.ishigami(),
        F.g(),
        F.g_star([0, 0, 9, 9, 9], alpha=0.5, delta=0.3),
        F.k(),
        F.b(),
        F.product(),
        F.linear([1, 2, 3]),
        F.infection(),
        F.infection(0.5, 10),
        F.infection(0.2, 15),
        F.borehole(),
    ],
)
def test_indices_reach_their_exact_values(f):
    result = sa.sobol(f, f.problem, 2**16, second_order=True, seed=0)
    for name in ("first_order", "total_order", "second_order"):
        near(getattr(result, name), getattr(f, name), 0.01)
    assert_close(result.variance, f.variance, rtol=0.01, atol=0)
    near(result.mean, f.mean, 0.002 * float(f.variance) ** 0.5)
    near(result.mean_dimension, f.total_order.sum(), 0.02)


def test_tiny_indices_keep_their_relative_accuracy():
    f = F.linear(range(1, 181))
    result = sa.sobol(f, f.problem, 2**12, seed=0, dtype=torch.float64)
    assert float(result.total_order[0]) == pytest.approx(5.10144e-7, rel=0.02)
    g = F.g()
    assert float(sa.sobol(g, g.problem, 2**15, seed=0).first_order[4]) == pytest.approx(
        7.16e-5, rel=0.3
    )


def test_scipy_gives_the_same_indices_from_the_same_runs(ishigami):
    design = sa.SobolDesign(ishigami.problem, 256, seed=0)
    x = design.samples(dtype=torch.float64)
    y = torch.stack([ishigami(x), x.prod(1) + 5], 1)
    runs = y.view(256, 5, 2).permute(1, 2, 0).numpy()
    peer = stats.sobol_indices(func={"f_A": runs[0], "f_B": runs[4], "f_AB": runs[1:4]}, n=256)
    result = design.analyze(y)
    near(result.first_order, peer.first_order.T, 1e-12)
    near(result.total_order, peer.total_order.T, 1e-12)


@pytest.mark.parametrize("centered", [True, False])
def test_every_estimator_reaches_the_exact_values(ishigami, centered):
    result = sa.sobol(
        ishigami, ishigami.problem, 2**15, estimator=ESTIMATORS, centered=centered, seed=0
    )
    variants = [name for name in result.quantities if "order_" in name]
    assert len(variants) == 15
    for name in variants:
        near(getattr(result, name), getattr(ishigami, name[:11]), 0.005)


def test_estimators_that_are_correlations_agree_with_numpy(ishigami):
    design = sa.SobolDesign(ishigami.problem, 64, seed=0, sampler="monte_carlo")
    y = ishigami(design.samples(dtype=torch.float64))
    correlations = np.corrcoef(y.view(64, 5).T)
    result = design.analyze(y, estimator="martinez")
    near(result.first_order, correlations[4, 1:4], 1e-12)
    near(result.total_order, 1 - correlations[0, 1:4], 1e-12)


def test_an_offset_harms_only_the_uncentred_form(ishigami):
    def error(centered):
        result = sa.sobol(
            lambda x: ishigami(x) + 1000,
            ishigami.problem,
            1024,
            centered=centered,
            sampler="monte_carlo",
            seed=0,
        )
        return (result.first_order - ishigami.first_order).abs().max()

    assert error(True) < 0.1 < 1 < error(False)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, 5),
        ({"second_order": True}, 8),
        ({"pair_totals": True}, 5),
        ({"estimator": "owen"}, 8),
        ({"estimator": "azzini", "second_order": True}, 8),
        ({"totals_only": True}, 4),
        ({"totals_only": True, "estimator": "sobol2007"}, 4),
        ({"scheme": "winding"}, 4),
        ({"resamples": 3}, 10),
        ({"scheme": "winding", "resamples": 2}, 7),
        ({"triplet": "BA"}, 5),
        ({"scramble": False}, 5),
        ({"sampler": "monte_carlo"}, 5),
        ({"sampler": "latin_hypercube", "replicates": 8}, 5),
    ],
)
def test_each_design_costs_what_it_should_and_is_right(ishigami, counted, options, rows):
    model = counted(ishigami)
    result = sa.sobol(model, ishigami.problem, 2**15, seed=0, **options)
    assert result.evaluations == sum(model.calls[1:]) == rows * 2**15
    near(result.total_order, ishigami.total_order, 0.02 if "sampler" in options else 0.003)


def test_groups_have_the_indices_of_their_sets(ishigami):
    factors = dict(zip(ishigami.problem.names, ishigami.problem.distributions, strict=True))
    problem = sa.Problem(factors, groups={"ends": ["x3", "x1"]})
    for options in ({}, {"scheme": "winding"}, {"batch_size": 1, "n": 256}):
        result = sa.sobol(ishigami, problem, seed=0, **options)
        assert result.names == ("ends", "x2")
        near(result.total_order, [0.557589, 0.442411], 0.08 if "n" in options else 0.01)


def test_pair_totals_of_b_add_unless_the_pair_interacts():
    f = F.b()
    result = sa.sobol(f, f.problem, 2**15, pair_totals=True, seed=0)
    expected = f.total_order[:, None] + f.total_order - f.second_order - f.total_order.diag()
    near(result.pair_total, expected, 0.02)
    assert torch.equal(result.pair_total, result.pair_total.T)


def test_subsets_of_any_order_match_the_g_functions_anova():
    f = F.g([0, 0, 0.5, 1, 9])
    partial = 1 / 3 / (1 + torch.tensor([0, 0, 0.5, 1, 9], dtype=torch.float64)) ** 2
    sets = [[0], [0, 3], [0, 1, 2], [0, 1, 2, 3]]
    names = [[f"x{i + 1}" for i in members] for members in sets]
    result = sa.sobol(f, f.problem, 2**15, subsets=names, seed=0)
    closed = torch.stack([(1 + partial[members]).prod() - 1 for members in sets])
    rest = (1 + partial).prod() / (1 + closed) - 1
    near(result.subset_closed, closed / f.variance, 0.005)
    near(result.subset_total, 1 - rest / f.variance, 0.005)
    near(
        result.subset_interaction,
        torch.stack([partial[s].prod() for s in sets]) / f.variance,
        0.003,
    )
    near(result.first_order, f.first_order, 0.005)
    assert result.coordinates["subset"][1] == "x1, x4"


def test_transforms_undo_a_monotone_map():
    problem = sa.Problem.uniform(3)

    logged = sa.sobol(lambda x: line(x).mul(9).exp(), problem, seed=0, transform="log")
    near(logged.total_order, [0.2, 0.8, 0], 0.002)
    design = sa.SobolDesign(problem, 256, seed=0)
    y = line(design.samples()).round(decimals=1)
    ranked = design.analyze(y.exp(), transform="rank")
    near(ranked.first_order, design.analyze(stats.rankdata(y)).first_order, 1e-12)
    with pytest.raises(ValueError, match="not positive"):
        sa.sobol(lambda x: line(x) - 1, problem, 64, transform="log")


def test_ranks_of_a_network_with_discrete_factors_keep_their_ties():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    problem = sa.Problem({name: sa.Integer(0, 1) for name in "abc"})
    design = sa.SobolDesign(problem, 1024, seed=0)
    corners, places = design.samples().float().unique(dim=0, return_inverse=True)
    exact = design.analyze(stats.rankdata(net(corners).detach()[places, 0]))
    result = sa.sobol(net, problem, 1024, seed=0, transform="rank")
    assert not result.shortcut
    near(result.total_order[:, 0], exact.total_order, 1e-3)
    assert sa.sobol(net, sa.Problem.uniform(3), 64, seed=0, transform="rank").shortcut


def test_ranks_warn_of_ties_that_round_off_has_broken(recwarn):
    design = sa.SobolDesign(sa.Problem({name: sa.Integer(0, 4) for name in "abc"}), 256, seed=0)
    y = design.samples().double().mul(0.1).add(0.7).sum(1)
    design.analyze(y.round(decimals=6), transform="rank")
    for g in F.g([0] * 20), F.g([0, *[1e4] * 50]):  # long tails; nearly equal rows in a block
        sa.sobol(g, g.problem, 256, seed=0, transform="rank")
    assert not recwarn
    with pytest.warns(UserWarning, match="no more than round-off"):
        assert design.analyze(y, transform="rank").notes


def test_aggregates_weigh_outputs_by_their_variance():
    def model(x):
        return torch.stack([x[:, 0], 3 * x[:, 1], torch.ones(len(x))], 1)

    with pytest.warns(UserWarning, match="Output 2 is constant"):
        result = sa.sobol(model, sa.Problem.uniform(2), seed=0)
    near(result.aggregate_first_order, [0.1, 0.9], 0.002)
    low, high = result.interval("aggregate_total_order")
    assert (low < torch.tensor([0.1, 0.9])).all()
    assert (high - low < 0.05).all()


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.1, 10), min_size=2, max_size=6), st.integers(0, 2**32))
def test_a_weighted_sum_splits_its_variance_by_squared_weights(weights, seed):
    w = torch.tensor(weights)
    result = sa.sobol(lambda x: x @ w, sa.Problem.uniform(len(w)), 1024, seed=seed)
    near(result.total_order, w**2 / (w**2).sum(), 0.01)
    near(result.first_order, w**2 / (w**2).sum(), 0.02)


@pytest.mark.parametrize("options", [{}, {"replicates": 8}, {"sampler": "monte_carlo"}])
@pytest.mark.parametrize("f", [F.ishigami(), F.g(), F.k()])
def test_intervals_cover_the_exact_values(f, options):
    covered = []
    for seed in range(50):
        result = sa.sobol(f, f.problem, 1024, seed=seed, **options)
        for name in ("first_order", "total_order"):
            low, high = result.interval(name)
            covered.append((low <= getattr(f, name)) & (getattr(f, name) <= high))
    assert torch.cat(covered).double().mean() > 0.92


def test_errors_of_monte_carlo_runs_match_their_spread_over_seeds(ishigami):
    results = [
        sa.sobol(ishigami, ishigami.problem, 512, sampler="monte_carlo", seed=s) for s in range(200)
    ]
    values = torch.stack([result.total_order for result in results])
    errors = torch.stack([result.std_error("total_order") for result in results])
    assert_close(errors.mean(0), values.std(0), rtol=0.15, atol=0)
    probable = torch.stack([result.probable_error("total_order") for result in results])
    assert 0.42 < ((values - ishigami.total_order).abs() < probable).double().mean() < 0.58


def test_gradients_of_the_indices_are_right():
    problem = sa.Problem.uniform(3)

    def indices(weights):
        result = sa.sobol(
            lambda x: torch.tanh(x @ weights) * x[:, :1],
            problem,
            16,
            second_order=True,
            differentiable=True,
            dtype=torch.float64,
            batch_size=24,
            seed=0,
        )
        return (
            result.first_order,
            result.total_order,
            result.second_order,
            result.aggregate_total_order,
        )

    weights = torch.linspace(-1, 1.3, 6, dtype=torch.float64).view(3, 2).requires_grad_()
    assert torch.autograd.gradcheck(indices, weights)


def test_a_constant_output_leaves_the_others_gradients_finite():
    weight = torch.tensor(2.0, requires_grad=True)

    def model(x):
        return torch.stack([x[:, 0] + weight * x[:, 1], 0 * weight * x[:, 0]], 1)

    with pytest.warns(UserWarning, match="constant"):
        result = sa.sobol(model, sa.Problem.uniform(2), differentiable=True, seed=0)
    result.total_order[1, 0].backward()
    assert float(weight.grad) == pytest.approx(4 / 25, rel=0.01)  # of w² / (1 + w²)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "jansem"}, "Did you mean 'jansen'"),
        ({"estimator": []}, "estimator"),
        ({"scheme": "winding", "second_order": True}, "second_order=True needs runs"),
        ({"scheme": "winding", "estimator": "sobol2007"}, "sobol2007"),
        ({"resamples": 2, "pair_totals": True}, "resamples=2"),
        ({"totals_only": True, "estimator": "owen"}, "owen"),
        ({"totals_only": True, "estimator": "azzini"}, "azzini"),
        ({"sampler": "monte_carlo", "scramble": False}, "only to sampler"),
        ({"scramble": False, "replicates": 4}, "independent scrambles"),
        ({"sampler": "latin_hypercube", "tol": 0.01}, "cannot grow"),
        ({"transform": "rank", "tol": 0.01}, "all outputs kept"),
        ({"differentiable": True, "checkpoint": "x"}, "checkpoint"),
        ({"subsets": ["x1", "x2"]}, "list of lists"),
        ({"subsets": [["x1", "x4"]]}, "'x4'"),
        ({"replicates": 1}, "at least 2"),
        ({"n": 4, "replicates": 8}, "multiple of 8"),
        ({"n": 2**31}, "limit"),
        ({"n": 1.5}, "whole number"),
        ({"seed": -1}, "seed"),
        ({"tol": 0}, "tol"),
        ({"tol": 0.1, "max_evaluations": 100}, "max_evaluations"),
        ({"batch_size": 0}, "batch_size"),
        ({"on_invalid": "skip"}, "on_invalid"),
        ({"device": "gpu"}, "device"),
        ({"dtype": torch.int64}, "dtype"),
        ({"second_order": "yes"}, "True or False"),
        ({"process_group": "world"}, "process_group"),
    ],
)
def test_bad_options_are_refused_before_any_run(ishigami, counted, options, message):
    model = counted(ishigami)
    with pytest.raises(ValueError, match=message):
        sa.sobol(model, ishigami.problem, **options)
    assert model.calls == []


def test_sizes_past_the_limits_are_refused_before_any_run(counted):
    model = counted(torch.sum)
    with pytest.raises(ValueError, match="GiB"):
        sa.sobol(model, sa.Problem.uniform(50_000), second_order=True)
    problem = sa.Problem.uniform(40)
    with pytest.raises(ValueError, match="interactions=False"):
        sa.sobol(model, problem, subsets=[problem.names])
    with pytest.raises(ValueError, match="GiB"):
        sa.SobolDesign(problem, 2**30).samples()
    with pytest.raises(TypeError, match="Did you mean 'batch_size'"):
        sa.sobol(model, problem, batchsize=3)
    assert model.calls == []
