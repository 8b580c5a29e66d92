import json

import numpy as np
import pandas as pd
import pytest
import torch
from SALib.analyze import delta, rbd_fast

import torchsa as sa
from tests.helpers import covered
from torchsa._methods.given import effects

METHODS = ["slices", "easi", "ranks"]
ISHIGAMI = np.array([0.313905, 0.442411, 0])
every_method = pytest.mark.parametrize("method", METHODS)


def ishigami(rows, seed=0):
    x = np.random.default_rng(seed).uniform(-np.pi, np.pi, (rows, 3))
    return x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


@every_method
def test_exact_values(method):
    result = sa.from_data(*ishigami(50_000), method=method, seed=0)
    assert result.names == ("x1", "x2", "x3")
    assert result.first_order.numpy() == pytest.approx(ISHIGAMI, abs=0.012)
    assert float(result.mean) == pytest.approx(3.5, abs=0.05)
    assert float(result.variance) == pytest.approx(13.8446, rel=0.03)


def test_agrees_with_salib():
    x, y = ishigami(4000)
    problem = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[-np.pi, np.pi]] * 3}
    easi = sa.from_data(x, y, method="easi", harmonics=10, seed=0).first_order.numpy()
    assert easi == pytest.approx(rbd_fast.analyze(problem, x, y, seed=1)["S1"], abs=0.003)
    slices = sa.from_data(x, y, seed=0).first_order.numpy()
    assert slices == pytest.approx(
        [delta.sobol_first(y, column, np.linspace(0, 4000, 33)) for column in x.T], abs=0.02
    )


@every_method
def test_intervals_cover_and_are_not_idle(method):
    """Independent studies lie side by side: output i belongs to columns 3i to 3i + 2."""
    hits, errors, widths = [], [], []
    for seed in range(40):
        studies = [ishigami(500, 4 * seed + i) for i in range(4)]
        x, y = np.hstack([x for x, _ in studies]), np.stack([y for _, y in studies], 1)
        result = sa.from_data(x, y, method=method, seed=seed)
        own = np.arange(12), np.arange(12) // 3
        exact = np.zeros((12, 4))
        exact[own] = np.tile(ISHIGAMI, 4)
        hits += [*covered(result, "first_order", exact)[own].reshape(4, 3)]
        errors += [*(result.first_order.numpy() - exact)[own].reshape(4, 3)]
        widths += [*result.std_error("first_order").numpy()[own].reshape(4, 3)]
    assert np.mean(hits, 0).min() >= 0.9
    assert (np.mean(widths, 0) < 1.7 * np.sqrt(np.mean(np.square(errors), 0))).all()


@every_method
def test_aggregate_and_an_unbounded_factor_are_covered(method):
    hits = []
    for seed in range(60):
        x = np.random.default_rng(seed).normal(size=(400, 3))
        result = sa.from_data(x, x @ [[1, 2], [3, 0], [0, 0]], method=method, seed=seed)
        hits.append(covered(result, "aggregate_first_order", np.array([5, 9, 0]) / 14))
    assert np.mean(hits, 0).min() >= 0.88


@every_method
def test_noise_floor_is_passed_one_time_in_twenty(method):
    random, passed = np.random.default_rng(0), []
    for seed in range(4):
        noise = random.normal(size=(500, 5))
        y = np.stack([noise, np.exp(1.5 * noise), noise > 1.5], 1)
        x = np.hstack([random.random((500, 100)), random.integers(0, 4, (500, 100))])
        result = sa.from_data(x, y, method=method, seed=seed)
        passed.append((result.first_order > result.noise_floor).view(2, 100, 3, 5).numpy())
    assert np.mean(passed, (0, 2, 4)) == pytest.approx(np.full((2, 3), 0.05), abs=0.02)


@every_method
def test_row_order_does_not_leak_through_ties(method):
    random = np.random.default_rng(0)
    y = np.sort(random.normal(size=4000))
    mostly_zero = random.random(4000) * (random.random(4000) < 0.1)
    x = np.stack([np.ones(4000), random.integers(0, 2, 4000), mostly_zero], 1)
    result = sa.from_data(x, y, method=method, seed=1)
    assert result.first_order[0] == result.std_error("first_order")[0] == 0
    assert result.first_order.abs().max() < 0.04
    assert result.first_order.equal(sa.from_data(x, y, method=method, seed=1).first_order)
    assert not result.first_order.equal(sa.from_data(x, y, method=method, seed=2).first_order)


@every_method
def test_frames_and_categories(method):
    random = np.random.default_rng(0)
    site, flag, code = (random.integers(0, count, 8000) for count in (3, 2, 50))
    frame = pd.DataFrame(
        {
            "site": np.array(["north", "east", "west"])[site],
            "flag": flag == 1,
            "code": code,
            "size": pd.Categorical.from_codes(random.integers(0, 2, 8000), ["small", "large"]),
            "dose": pd.array(random.random(8000), dtype="Float64"),
        }
    )
    y = pd.DataFrame({"cost": 3.0 * (site == 1) + 2 * flag + 2 * (code % 2)})
    result = sa.from_data(frame, y, method=method, categorical="code", seed=0)
    assert (result.names, result.output_names) == (tuple(frame), ("cost",))
    assert result.first_order[:, 0].tolist() == pytest.approx([0.5, 0.25, 0.25, 0, 0], abs=0.03)
    assert json.loads(json.dumps(result.settings))["categories"] == {
        "site": ["east", "north", "west"],
        "flag": [False, True],
        "code": list(range(50)),
        "size": ["small", "large"],
    }
    by_site = y["cost"].groupby(frame["site"]).mean() - y["cost"].mean()
    assert result.main_effect[0, :3, 0].tolist() == pytest.approx(by_site.tolist())
    assert result.grid[0, :3].tolist() == [0, 1, 2]
    assert result.grid[0, 3:].isnan().all()
    assert result.main_effect[0, 3:].isnan().all()
    rows = frame.to_numpy().tolist()
    as_lists = sa.from_data(rows, y.to_numpy(), method=method, categorical=[2], seed=0)
    assert torch.allclose(as_lists.first_order, result.first_order)


def test_main_effects_follow_the_exact_curves():
    x = np.random.default_rng(0).random((8000, 10))
    result = sa.from_data(x, 5 + x @ np.arange(10), seed=0)
    assert result.coordinates["point"] == tuple(range(32))
    exact = (result.grid.numpy() - x.mean(0)[:, None]) * np.arange(10)[:, None]
    assert 0.9 < covered(result, "main_effect", exact).mean() < 0.99


@every_method
def test_chunks_units_and_containers_change_nothing(method, monkeypatch):
    x, y = ishigami(600)
    x[:, 2], y = x[:, 2].round(), np.stack([y, x[:, 0] - y, y * y, 2 * y], 1).reshape(-1, 2, 2)
    whole = sa.from_data(x, y, method=method, seed=0)
    assert whole.main_effect.shape == (3, 32, 2, 2)
    monkeypatch.setattr(effects, "CHUNK_VALUES", 1)
    parts = sa.from_data(torch.tensor(x).exp(), (y + 1e4) * 1e170, method=method, seed=0)
    for name in "first_order", "aggregate_first_order":
        assert torch.allclose(getattr(parts, name), getattr(whole, name))
        assert torch.allclose(parts.std_error(name), whole.std_error(name))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_negative_values_sort_and_both_zeros_are_one_value(dtype):
    x = np.resize([-2.1, -1e-30, -0.0, 0.0, 0.3, -7], (600, 1)).astype(dtype)
    result = sa.from_data(x, x[:, 0], seed=0)
    assert result.grid[0].tolist() == np.unique(x).tolist()
    assert float(result.first_order[0]) == pytest.approx(1)


def test_failed_rows():
    x, y = ishigami(300)
    frame = pd.DataFrame(x, columns=["a", "b", "c"]).assign(d=pd.array(["u", "v"] * 150))
    y[20], frame.loc[7, "b"], frame.loc[90, "d"] = np.inf, np.nan, None
    with pytest.raises(ValueError, match=r"3 of 300 rows.*'y', 'b', 'd'.*row 7 .*b=nan.*d='v'"):
        sa.from_data(frame, y)
    with pytest.warns(UserWarning, match="3 of 300 rows.*biased"):
        result = sa.from_data(frame, y, on_invalid="drop", seed=0)
    clean = sa.from_data(frame.drop([7, 20, 90]), np.delete(y, [7, 20, 90]), seed=0)
    assert (result.dropped, result.n, result.evaluations) == (3, 297, 300)
    assert result.first_order.equal(clean.first_order)


def test_warnings():
    x, y = ishigami(2000)
    with pytest.warns(UserWarning, match="'x1' and 'x4'.*overlap"):
        sa.from_data(np.c_[x, x[:, 0] + x[:, 2] / 5], y, seed=0)
    with pytest.warns(UserWarning, match="'x2' has finer detail"):
        result = sa.from_data(x, y, method="easi", harmonics=3, seed=0)
    assert covered(result, "first_order", ISHIGAMI)[1]
    with pytest.warns(UserWarning, match="'x4' occur in one row only"):
        sa.from_data(np.c_[x, np.arange(2000).clip(1700)], y, categorical=["x4"], seed=0)
    with pytest.warns(UserWarning, match="Output 1 is constant"):
        result = sa.from_data(x, np.c_[y, np.sin(y) ** 2 + np.cos(y) ** 2], seed=0)
    assert result.first_order[:, 1].isnan().all()
    assert torch.allclose(result.aggregate_first_order, result.first_order[:, 0])


X, Y = ishigami(100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X[:10], "y": Y[:10]}, "10 usable rows are too few"),
        ({"y": Y[:99]}, "for 100 rows"),
        ({"x": X[:, 0]}, r"\[rows, k\]"),
        ({"x": X * 1j}, "'x1' holds complex"),
        ({"x": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, "another order"),
        ({"method": "rank"}, "Did you mean 'ranks'"),
        ({"slices": 50}, "limit of 25"),
        ({"harmonics": 4}, "belongs to method='easi'"),
        ({"categorical": ["x4"]}, "categorical must be one of"),
        ({"categorical": ["x1"]}, "'x1' have a category of their own"),
        ({"names": ["a", "a", "b"]}, "named 'a'"),
        ({"names": {"pair": ["x1", "x2"]}}, "does not support groups"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        sa.from_data(**{"x": X, "y": Y} | changes)


@pytest.mark.parametrize("k", [2, 3, 30])
@pytest.mark.parametrize("seed", range(5))
def test_rows_from_a_design_are_noticed(k, seed):
    x = sa.SobolDesign(sa.Problem.uniform(k), 1024, seed=seed).samples()
    y, points = x[:, 0] + 2 * x[:, 1], slice(None, None, k + 2)
    result = sa.from_data(x[points], y[points], seed=0)
    assert result.first_order[:2].tolist() == pytest.approx([0.2, 0.8], abs=0.05)
    with pytest.raises(ValueError, match="needs random rows"):
        sa.from_data(x[points], y[points], method="ranks")
    repeated = slice(None) if k > 2 else list(range(0, 2000, 4)) * 2
    with pytest.warns(UserWarning, match="from_samples"):
        sa.from_data(x[repeated], y[repeated], seed=0)


@pytest.mark.filterwarnings("ignore:.*correlated")
@pytest.mark.parametrize("rows", [32, 100, 5000])
def test_random_rows_are_not_taken_for_a_design(rows):
    for seed in range(10):
        x = np.random.default_rng(seed).normal(size=(rows, 8))
        x[:, 1], x[:, 2], x[:, 3] = x[:, 0] ** 3, x[:, 2] + 3 * x[:, 0], x[:, 3].round(1)
        assert sa.from_data(x, x[:, 0], method="ranks", seed=0).first_order[0] > 0.8
