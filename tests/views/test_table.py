import pytest
import torch

import torchsa as sa


def test_the_table_shows_each_index_with_its_interval(ishigami):
    result = sa.sobol(ishigami, ishigami.problem, seed=0, second_order=True)
    lines = str(result).splitlines()
    x1, x2, x3 = (next(line for line in lines if line.startswith(f"x{i} ")) for i in (1, 2, 3))
    low, high = result.interval("total_order")
    assert f"{result.total_order[0]:.4f} [{low[0]:.4f}, {high[0]:.4f}]" in x1
    assert x1.index("[") == x2.index("[") == x3.index("[")
    assert ["~" in line for line in (x1, x2, x3)] == [False, False, True]
    assert lines[lines.index(x3) + 3].startswith("x1, x3")
    assert "too small" not in str(result)


def test_a_thousand_factors_show_as_the_largest_few():
    weights = torch.ones(1000).index_fill(0, torch.tensor([700]), 30)
    lines = str(sa.sobol(lambda x: x @ weights, sa.Problem.uniform(1000), 32, seed=0)).splitlines()
    assert len(lines) < 40
    assert lines[3].startswith("x701")
    assert any("980 more" in line for line in lines)


def test_a_thousand_outputs_show_as_their_aggregate():
    result = sa.sobol(
        lambda x: x[:, :1] + x[:, 1:] * torch.linspace(0, 1, 1000), sa.Problem.uniform(2), 256
    )
    assert len(str(result).splitlines()) < 15
    assert f"{result.aggregate_total_order[0]:.4f}" in str(result)


def test_a_few_outputs_each_get_their_named_table():
    text = str(sa.sobol(lambda x: x, sa.Problem.uniform(2), 256, output_names=["lift", "drag"]))
    assert text.index("Output lift") < text.index("Output drag")
    with pytest.raises(ValueError, match="2 different names"):
        sa.sobol(lambda x: x, sa.Problem.uniform(2), 256, output_names=["lift"])


def test_a_wild_output_at_small_n_is_shown_raw_and_flagged():
    results = [
        sa.sobol(lambda x: torch.exp(12 * x.prod(1)), sa.Problem.uniform(2), 32, seed=seed)
        for seed in range(30)
    ]
    assert all("n is too small" in str(result) for result in results)
    assert min(result.first_order.min() for result in results) < 0
    assert max(result.total_order.max() for result in results) > 1


def test_a_missing_quantity_says_how_to_get_it(ishigami):
    result = sa.sobol(ishigami, ishigami.problem, 64)
    with pytest.raises(AttributeError, match="second_order=True"):
        _ = result.second_order
    with pytest.raises(ValueError, match="Did you mean 'total_order'"):
        result.interval("total_ordr")
    with pytest.raises(ValueError, match="confidence"):
        result.interval("total_order", 95)
