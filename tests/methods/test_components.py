"""ANOVA component functions against their closed forms."""

import math

import pytest
import torch

import torchsa as sa


def assert_matches(result, name, exact, tolerance):
    low, high = result.interval(name)
    assert ((low - 1e-5 <= exact) & (exact <= high + 1e-5)).double().mean() >= 0.95
    torch.testing.assert_close(getattr(result, name), exact, atol=tolerance, rtol=0)


def test_product_of_two_uniform_factors():
    f = sa.functions.product()
    result = sa.anova_components(f, f.problem, pairs=[("x1", "x2")], points=4, seed=0)
    assert result.grid.tolist() == [[0.125, 0.375, 0.625, 0.875]] * 2
    assert_matches(result, "main_effect", result.grid / 2 - 0.25, 1e-3)
    assert_matches(result, "pair_effect", torch.outer(*result.grid - 0.5)[None], 1e-3)
    assert result.evaluations == 1024 * (1 + 8 + 16)


@pytest.mark.parametrize("replicates", [None, 8])
def test_ishigami(replicates):
    f, pairs = sa.functions.ishigami(), [["x3", "x1"], ["x1", "x2"]]
    result = sa.anova_components(
        f, f.problem, 4096, pairs=pairs, points=6, replicates=replicates, seed=0
    )
    x1, x2, x3 = result.grid
    mains = [(1 + math.pi**4 / 50) * x1.sin(), 7 * x2.sin() ** 2 - 3.5, 0 * x3]
    assert_matches(result, "main_effect", torch.stack(mains), 0.02)
    f31 = torch.outer(x3**4 / 10 - math.pi**4 / 50, x1.sin())
    assert_matches(result, "pair_effect", torch.stack([f31, 0 * f31]), 0.02)
    assert result.coordinates["pair"] == ("x3, x1", "x1, x2")
    assert result.settings["pairs"] == pairs


def test_discrete_factors_have_each_value_once():
    rare = sa.Categorical([0, 10], [0.99, 0.01])
    problem = sa.Problem({"i": sa.Integer(0, 2), "rare": rare, "c": sa.Constant(2)})
    result = sa.anova_components(
        lambda x: x.prod(1), problem, 2**14, pairs=[("i", "rare")], points=4, seed=0
    )
    nan = math.nan
    grid = torch.tensor([[0, 1, 2, nan], [0, 10, nan, nan], [2, nan, nan, nan]]).double()
    torch.testing.assert_close(result.grid, grid, equal_nan=True)
    i, rare = grid[0] - 1, grid[1] - 0.1
    exact = torch.stack([0.2 * i, 2 * rare, 0 * grid[2]]), 2 * torch.outer(i, rare)[None]
    found = result.main_effect, result.pair_effect
    torch.testing.assert_close(found, exact, equal_nan=True, atol=0.02, rtol=0)
    assert result.evaluations == 2**14 * (1 + 6 + 6)


def test_chosen_factors_outputs_and_batch_size():
    problem = sa.Problem(dict.fromkeys("abcde", (0, 1)), {"g": ["b", "d"]})

    def run(**options):
        choice = {"factors": ["g"], "pairs": [("a", "d")], "points": 3, "seed": 0}
        return sa.anova_components(lambda x: x[:, None] ** 2, problem, 32, **choice, **options)

    whole, split = run(), run(batch_size=5)
    assert whole.names == ("b", "d", "a")
    assert whole.pair_effect.shape == (1, 3, 3, 1, 5)
    torch.testing.assert_close(
        whole.main_effect[1, :, 0, 3], whole.grid[1] ** 2 - 1 / 3, atol=0.02, rtol=0
    )
    assert not whole.main_effect[1, :, 0, :3].any()
    torch.testing.assert_close(whole.main_effect, split.main_effect)
    torch.testing.assert_close(whole.pair_effect, split.pair_effect)


def test_a_wide_network_gives_its_own_weights():
    layer = torch.nn.Linear(300, 1, dtype=torch.float64)
    result = sa.anova_components(layer, sa.Problem.uniform(300), 64, points=2, seed=0)
    torch.testing.assert_close(2 * result.main_effect.diff(dim=1).flatten(), layer.weight[0])


def test_the_grid_stays_inside_the_range_in_float32():
    problem = sa.Problem({"p": sa.Beta(15, 0.2)})
    result = sa.anova_components(lambda x: (1 - x[:, 0]).log(), problem, 64, seed=0)
    assert result.grid.max() < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": ("x1", "x2")}, "list of pairs"),
        ({"pairs": [("x1", "x1")]}, "two different"),
        ({"pairs": [("x1", "x9")]}, "x9"),
        ({"factors": ["x9"]}, "x9"),
        ({"factors": []}, "empty"),
        ({"points": 1}, "points"),
        ({"points": 4096, "pairs": [("x1", "x2")]}, "grid points"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sa.anova_components(torch.sin, sa.Problem.uniform(3), **options)
