"""Y = X1 + 2·X2 + X2·ε, all standard normal, has a variance of 6, of which 1 is noise."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import ndtri

import torchsa as sa
from tests.helpers import assert_same_study, covered, seeded
from torchsa._api.problem import factors_of
from torchsa._inputs.factors import Factors

FACTORS = {"x1": sa.Normal(0, 1), "x2": sa.Normal(0, 1)}
PLAIN, SEEDED = sa.Problem(FACTORS), sa.Problem(FACTORS | {"seed": sa.Seed()})
DEPENDENT = sa.Problem(FACTORS, dependence=sa.GaussianCopula({("x1", "x2"): 0.5}))
noisy_indices = partial(sa.indices, noisy=True, seed=0)


def unseeded(x):
    return x[:, 0] + x[:, 1] * (2 + torch.randn(len(x)))


def by_seed(x):
    """Each row's noise is a hash of its seed."""
    bits = x[:, 2].numpy().astype(np.uint64)
    for _ in range(3):
        bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(1)
    return x[:, 0] + x[:, 1] * (2 + torch.from_numpy(ndtri((bits >> np.uint64(11)) / 2**53)))


@pytest.mark.parametrize(
    "method",
    [partial(sa.sobol, n=2**15), partial(sa.sobol, n=2**15, estimator="fitted"), sa.indices],
)
def test_a_seed_is_a_factor_like_any_other(method):
    result = method(by_seed, SEEDED, seed=0)
    assert result.first_order.tolist() == pytest.approx([1 / 6, 2 / 3, 0], abs=0.015)
    assert result.total_order.tolist() == pytest.approx([1 / 6, 5 / 6, 1 / 6], abs=0.015)


def test_a_seed_is_read_from_a_table_and_stored_with_its_problem(tmp_path):
    (tmp_path / "problem.csv").write_text("name,distribution\nluck,seed\n")
    problem = sa.Problem.from_file(tmp_path / "problem.csv")
    stored = Factors.from_record(factors_of(problem).record())
    assert repr(stored.distributions[0]) == "Seed()"


@pytest.mark.parametrize("method", [sa.rbd, sa.fast, sa.efast])
def test_fourier_methods_refuse_a_seed(method):
    with pytest.raises(ValueError, match="Seed makes it jump"):
        method(by_seed, SEEDED)


def test_a_generator_that_is_seeded_for_a_whole_call_gets_the_right_advice():
    def model(x):
        return x[:, 0] + torch.randn(len(x), generator=torch.Generator().manual_seed(0))

    with pytest.warns(UserWarning, match=r"noisy=True.*Seed\(\).*for each row"):
        sa.sobol(model, PLAIN, 64, seed=0)


@pytest.mark.parametrize(
    ("model", "problem", "exact", "rows"),
    [
        (unseeded, PLAIN, [0.2, 0.8], 5),
        (by_seed, SEEDED, [0.2, 0.8, 0], 5),
        (by_seed, sa.Problem(FACTORS | {"seed": sa.Seed()}, {"g": ["x2", "seed"]}), [0.2, 0.8], 5),
    ],
)
def test_the_mean_outputs_indices(model, problem, exact, rows):
    with seeded():
        result = noisy_indices(model, problem, tol=0.01)
    assert (result.converged, result.evaluations) == (True, rows * result.n)
    for name, value in ("first_order", exact), ("total_order", exact), ("noise_share", 1 / 6):
        assert getattr(result, name).tolist() == pytest.approx(value, abs=0.015)
        assert (result.interval(name)[1] - getattr(result, name)).max() <= 0.01
    assert result.variance.item() == pytest.approx(6, rel=0.02)
    assert "inflates" not in str(result)


def test_the_intervals_cover():
    with seeded():
        results = [noisy_indices(unseeded, PLAIN, tol=0.1, seed=seed) for seed in range(100)]
    exact = {"first_order": [0.2, 0.8], "total_order": [0.2, 0.8], "noise_share": 1 / 6}
    for name, value in exact.items():
        assert np.mean([covered(result, name, np.array(value)) for result in results]) >= 0.89


def test_outputs_are_weighted_by_the_variances_of_their_means(tmp_path):
    def model(x):
        return torch.stack([x[:, 0] + torch.randn(len(x)), 3 * x[:, 1]], 1)

    with seeded():
        result = noisy_indices(model, PLAIN, tol=0.03)
        of_two = noisy_indices(sa.ensemble([model, model]), PLAIN, tol=0.03)
    assert result.select([0, 1]).aggregate_total_order.allclose(result.aggregate_total_order)
    assert of_two.aggregate_total_order.tolist() == pytest.approx([0.1, 0.9], abs=0.01)
    assert result.aggregate_total_order.tolist() == pytest.approx([0.1, 0.9], abs=0.01)
    assert result.noise_share.tolist() == pytest.approx([0.5, 0], abs=0.03)
    result.save(tmp_path / "result.json")
    assert str(sa.load(tmp_path / "result.json")) == str(result)


def test_with_a_seed_a_study_repeats_whatever_its_calls_and_stops(tmp_path, counted):
    study, path = partial(noisy_indices, problem=SEEDED, tol=0.1), tmp_path / "study"
    with pytest.raises(KeyboardInterrupt):
        study(counted(by_seed, fail_at=200), batch_size=3, checkpoint=path)
    assert_same_study(study(by_seed, checkpoint=path), study(by_seed))
    with pytest.raises(ValueError, match="left untouched"):
        sa.indices(by_seed, SEEDED, checkpoint=path)


def test_without_a_seed_a_study_resumes_too(tmp_path, counted):
    study = partial(noisy_indices, problem=PLAIN, checkpoint=tmp_path / "study", tol=None)
    with seeded():
        study(unseeded, max_evaluations=5 * 1024)
        result = study(model := counted(unseeded), max_evaluations=5 * 2048 + 99)
    assert (result.n, result.converged) == (2048, None)
    assert sum(model.calls) < 5 * 1024 + 100


def test_noise_alone_gives_no_indices():
    with seeded(), pytest.warns(UserWarning, match="told from a constant|Not converged"):
        result = noisy_indices(lambda x: torch.randn(len(x)), PLAIN, max_evaluations=10_000)
    assert not result.converged
    assert result.std_error("total_order").isinf().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0.1}, "rtol"),
        ({"gradients": True}, "gradients"),
        ({"max_evaluations": 99}, "160"),
        ({"surrogate": "chaos"}, "no surrogate predicts the noise"),
        ({"surrogate": unseeded}, "no surrogate predicts the noise"),
        ({"problem": DEPENDENT}, "noisy needs independent factors"),
    ],
)
def test_what_noise_rules_out_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        noisy_indices(unseeded, **{"problem": PLAIN} | options)
