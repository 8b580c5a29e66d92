import numpy as np
import pytest
import torch
from scipy.stats import ks_2samp

import torchsa as sa

CUBE = sa.Problem.uniform(3)
MIXED = sa.Problem(
    {"a": sa.Normal(0, 1), "b": sa.Integer(0, 2), "c": (0, 1), "d": sa.Constant(4.0)}
)


def plain_sum(x):
    return x[:, 0] + x[:, 1]


def test_exact_values():
    result = sa.factor_mapping(plain_sum, CUBE, region=lambda y: y > 1, seed=0)
    assert result.distance.tolist() == pytest.approx([0.5, 0.5, 0], abs=0.02)
    assert float(result.probability) == pytest.approx(0.5, abs=0.005)
    assert result.inside_median.tolist() == pytest.approx([0.5**0.5, 0.5**0.5, 0.5], abs=0.01)
    assert result.outside_median[0] == pytest.approx(1 - 0.5**0.5, abs=0.01)
    assert torch.allclose(result.inside[0], result.grid[0] ** 2, atol=0.01)
    assert torch.allclose(result.outside[0], 1 - (1 - result.grid[0]) ** 2, atol=0.01)
    assert result.p_value[0] < 1e-9 < 0.05 < result.p_value[2]
    assert "inside_median" in str(result)


def test_agrees_with_scipy_also_on_discrete_factors():
    seen = []

    def model(x):
        seen.append(x.clone())
        return x[:, 0] + x[:, 1] + x[:, 2] / 3

    result = sa.factor_mapping(model, MIXED, 2000, region=lambda y: y > 2, seed=0, batch_size=2000)
    x = seen[-1]
    assert len(x) == 2000
    inside = model(x) > 2
    tests = [ks_2samp(column[inside], column[~inside]) for column in x.T]
    assert result.distance.tolist() == pytest.approx([t.statistic for t in tests], abs=0.002)
    assert float(result.distance[1]) == pytest.approx(tests[1].statistic, abs=1e-7)
    assert float(result.p_value[2]) == pytest.approx(tests[2].pvalue, rel=0.25)
    assert result.distance[3] == result.std_error("distance")[3] == 0
    assert result.grid[1, :3].tolist() == [0, 1, 2]
    assert result.grid[1, 3:].isnan().all()
    shares = [float((x[inside, 1] <= value).double().mean()) for value in range(3)]
    assert result.inside[1, :3].tolist() == pytest.approx(shares)


def test_intervals_cover():
    hits = []
    for seed in range(40):
        result = sa.factor_mapping(plain_sum, CUBE, 256, region=lambda y: y > 1.5, seed=seed)
        # Inside, F(x) = (2x - 1)^2 from 1/2 on; the gap peaks at 5/8.
        for name, exact in ("distance", [9 / 14, 9 / 14, 0]), ("probability", 1 / 8):
            low, high = result.interval(name)
            hits.append(np.all((low.numpy() <= exact) & (exact <= high.numpy())))
    assert np.mean(hits) >= 0.95


def test_several_regions_and_batches():
    bounds = torch.tensor([0.5, 1.5])
    both = sa.factor_mapping(
        lambda x: x[:, :2],
        CUBE,
        1000,
        region=lambda y: y.sum(1, keepdim=True) > bounds,
        seed=3,
        batch_size=37,
        output_names=["low", "high"],
    )
    one = sa.factor_mapping(plain_sum, CUBE, 1000, region=lambda y: y > 1.5, seed=3)
    assert (both.inside.shape, both.output_names) == ((3, 32, 2), ("low", "high"))
    assert both.distance[:, 1].equal(one.distance)


def test_streams_over_many_batches():
    result = sa.factor_mapping(
        plain_sum, sa.Problem.uniform(64), 2**16, region=lambda y: y > 1.5, seed=0
    )
    assert result.distance[:3].tolist() == pytest.approx([9 / 14, 9 / 14, 0], abs=0.01)


def test_failed_runs_are_on_neither_side():
    def model(x):
        return x[:, 0].where(x[:, 1] < 0.75, torch.nan)

    with pytest.raises(ValueError, match="1,024 of 4,096 runs"):
        sa.factor_mapping(model, CUBE, region=lambda y: y > 0.5, seed=0)
    with pytest.warns(UserWarning, match="Dropped 1,024 of 4,096"):
        result = sa.factor_mapping(model, CUBE, region=lambda y: y > 0.5, seed=0, on_invalid="drop")
    assert float(result.probability) == pytest.approx(0.5, abs=0.005)
    assert result.distance.tolist() == pytest.approx([1, 0, 0], abs=0.01)


@pytest.mark.parametrize(("bound", "message"), [(3, "No run is"), (-1, "Every run is")])
def test_empty_and_full_regions(bound, message):
    with pytest.warns(UserWarning, match=message):
        result = sa.factor_mapping(plain_sum, CUBE, region=lambda y: y > bound, seed=0)
    assert result.distance.isnan().all()
    assert result.probability == (bound < 0)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (1.5, "must be a function"),
        (lambda y: y, "must return booleans"),
        (lambda y: (y > 1).any(), "What region returns has shape"),
        (lambda y: y > y.quantile(0.9), "depends on the other rows"),
    ],
)
def test_bad_regions(region, message):
    with pytest.raises(ValueError, match=message):
        sa.factor_mapping(plain_sum, CUBE, region=region, seed=0)


def test_groups_are_refused_unless_fixed():
    grouped = sa.Problem(dict.fromkeys("abc", (0, 1)), groups={"pair": ["a", "b"]})
    with pytest.raises(ValueError, match="group 'pair' is not supported"):
        sa.factor_mapping(plain_sum, grouped, region=lambda y: y > 1)
    fixed = grouped.fix({"pair": 0.5})
    result = sa.factor_mapping(lambda x: x.sum(1), fixed, region=lambda y: y > 1.5, seed=0)
    assert result.names == ("fixed", "c")
    assert result.distance.tolist() == pytest.approx([0, 1], abs=0.002)


@pytest.mark.parametrize("model_dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("region_dtype", [torch.float64, None])
def test_a_region_may_hold_weights_of_the_models_dtype_or_of_float64(model_dtype, region_dtype):
    weights = torch.tensor([1, -1], dtype=region_dtype or model_dtype)
    result = sa.factor_mapping(
        lambda x: x[:, :2],
        sa.Problem.uniform(3),
        region=lambda y: y @ weights > 0,
        seed=0,
        dtype=model_dtype,
    )
    assert result.distance.tolist() == pytest.approx([0.5, 0.5, 0], abs=0.02)
