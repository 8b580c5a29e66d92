import io
import math

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchsa as sa
from tests.helpers import line

NAMES = ["$a$", "_b", r"<b>$\x_1$"]  # the last one is no valid formula
PROBLEM = sa.Problem(dict.fromkeys(NAMES, (0, 1)))
WEIGHTS = torch.arange(1.0, 61)
TIMES = torch.linspace(0, 1, 5)


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    settings = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == settings


@pytest.fixture(scope="module")
def small():
    return sa.sobol(line, PROBLEM, 64, tol=0.02, pair_totals=True, subsets=[NAMES[:2]], seed=0)


@pytest.fixture(scope="module")
def large():
    return sa.sobol(lambda x: x @ WEIGHTS, sa.Problem.uniform(60), 1024, pair_totals=True, seed=0)


@pytest.fixture(scope="module")
def series():
    return sa.sobol(lambda x: x[:, :1] * TIMES + x[:, 1:2] * (1 - TIMES), PROBLEM, 1024, seed=0)


def texts(items):
    """The labels, which must not be read as formulas."""
    assert not any(item.get_parse_math() for item in items)
    return [item.get_text() for item in items]


def legend(ax):
    return texts(ax.get_legend().get_texts())


def lengths(ax, series=-1):
    return [bar.get_width() for bar in ax.containers[series]]


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def near(values, tolerance=0.02):
    return pytest.approx(np.asarray(values), abs=tolerance, nan_ok=True)


def test_indices_are_bars_with_intervals(small):
    ax = rendered(small.plot(confidence=0.8))
    assert texts(ax.get_yticklabels()) == NAMES
    assert legend(ax) == ["first_order", "total_order"]
    assert lengths(ax, 0) == small.first_order.tolist()
    assert lengths(ax, 1) == near([0.2, 0.8, 0])
    ends = np.array(ax.collections[1].get_segments())[:, :, 0].T
    assert ends == near(torch.stack(small.interval("total_order", 0.8)), 1e-12)
    assert lengths(small.plot(quantity="subset_total")) == near([1])


def test_many_factors_are_cut_to_the_largest(large):
    ax = large.plot()
    assert ax.get_title() == "The 20 largest of 60 factors"
    assert lengths(ax) == near(WEIGHTS.flip(0)[:20] ** 2 / WEIGHTS.square().sum(), 0.002)
    assert len(lengths(large.plot(top=100))) == 60
    ax = large.plot(factor=["x7", "x2"])
    assert texts(ax.get_yticklabels()) == ["x7", "x2"]
    assert lengths(ax) == large.total_order[[6, 1]].tolist()


def test_negative_noise_is_not_ranked_as_large():
    result = sa.sobol(line, PROBLEM, 64, seed=0)
    result.first_order[2] = -0.9
    assert texts(result.plot(quantity="first_order", top=1).get_yticklabels()) == ["_b"]


def test_missing_values_and_infinite_intervals_are_not_drawn_as_zero():
    result = sa.sobol(line, PROBLEM, 64, seed=0)
    result.total_order[0], result.std_error("total_order")[1] = math.nan, math.inf
    ax = rendered(result.plot(quantity="total_order"))
    assert [text.get_text() for text in ax.texts] == [" nan"]
    assert [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == ":"] == near([1])


def test_given_axes_are_used_and_no_figure_is_made(small):
    ax = Figure().subplots()
    assert small.plot("interactions", ax=ax) is ax
    assert not pyplot.get_fignums()


def test_interactions_are_a_heat_map(small, large):
    ax = rendered(small.plot("interactions"))
    exact = [[math.nan, 1, 0.2], [1, math.nan, 0.8], [0.2, 0.8, math.nan]]
    assert ax.images[0].get_array().filled(math.nan) == near(exact)
    assert texts(ax.get_xticklabels()) == texts(ax.get_yticklabels()) == NAMES
    assert not small.pair_total.isnan().any()
    assert large.plot(quantity="pair_total").images[0].get_array().shape == (20, 20)


def test_a_series_is_drawn_along_time(series):
    ax = rendered(series.plot(times=10 * TIMES))
    assert legend(ax) == [*NAMES, "variance, 0 to 0.0833"]
    assert ax.lines[0].get_xdata().tolist() == [0, 2.5, 5, 7.5, 10]
    assert ax.lines[0].get_ydata() == near([0, 0.1, 0.5, 0.9, 1])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float(series.interval("total_order")[1][0].max()))
    assert series.plot(quantity="mean").lines[0].get_ydata() == near([0.5] * 5)


def test_bars_show_one_output_or_the_aggregate(series):
    ax = series.plot(output=1)
    assert (ax.get_title(), lengths(ax)) == ("Output 1", near([0.1, 0.9, 0]))
    ax = series.plot("indices")
    assert ax.get_title().startswith("All outputs")
    assert lengths(ax) == near([0.5, 0.5, 0])


def test_maps_of_factors_and_of_outputs(large):
    image = large.plot(shape=(6, 10)).images[0].get_array().data
    assert image == near((WEIGHTS**2 / WEIGHTS.square().sum()).view(6, 10), 0.003)
    result = sa.sobol(lambda x: x[:, [[0, 1, 2], [2, 2, 0]]], PROBLEM, 1024, seed=0)
    ax = rendered(result.plot(factor=NAMES[2]))
    assert ax.images[0].get_array().data == near([[0, 0, 1], [1, 1, 0]])
    assert texts([ax.title]) == [NAMES[2]]


def test_convergence_follows_the_history(small):
    ax = small.plot("convergence", quantity="first_order", top=1)
    assert legend(ax) == ["_b"]
    assert len(small.history) > 1
    steps = [[step.evaluations, float(step.first_order[1])] for step in small.history]
    assert ax.lines[0].get_xydata().tolist() == steps


def test_a_constant_output_still_draws():
    with pytest.warns(UserWarning, match="constant"):
        result = sa.sobol(lambda x: 0 * x[:, 0], PROBLEM, 64, tol=0.1, pair_totals=True, seed=0)
    assert np.isnan(rendered(result.plot("convergence")).lines[0].get_ydata()).all()
    assert result.plot("interactions").images[0].get_array().mask.all()


def test_main_effects_and_a_pairs_surface():
    problem = sa.Problem({"$a$": sa.Integer(0, 2), "_b": (0, 8)})
    result = sa.anova_components(
        lambda x: x[:, 0] * x[:, 1], problem, 4096, pairs=[("$a$", "_b")], points=4, seed=0
    )
    ax = result.plot()
    assert legend(ax) == ["$a$", "_b"]
    assert ax.lines[0].get_xydata() == near([[0, -4], [0.5, 0], [1, 4]])
    ax = result.plot(factor="_b")
    assert ax.lines[0].get_xydata() == near([[1, -3], [3, -1], [5, 1], [7, 3]])
    exact = np.outer([-3, -1, 1, 3], [-1, 0, 1])
    for pair, surface in (None, exact), (("_b", "$a$"), exact.T):
        ax = result.plot("interactions", factor=pair)
        assert ax.collections[0].get_array().data == near(surface)
    assert texts([ax.xaxis.label, ax.yaxis.label]) == ["_b", "$a$"]
    with pytest.raises(ValueError, match="one of the pairs"):
        result.plot("interactions", factor="_b")


def test_given_data_shows_its_noise_floor_and_categories():
    x = pd.DataFrame({"soil": NAMES * 100, "depth": np.random.default_rng(0).random(300)})
    result = sa.from_data(x, 3.0 * (x["soil"] == "_b"), seed=0)
    ax = result.plot()
    assert legend(ax) == ["first_order", "noise_floor"]
    assert ax.lines[0].get_xdata().tolist() == result.noise_floor.tolist()
    ax = rendered(result.plot("main_effects", factor="soil"))
    effects = dict(zip(texts(ax.get_xticklabels()), ax.lines[0].get_ydata(), strict=True))
    assert effects == pytest.approx(dict(zip(NAMES, [-1, 2, -1], strict=True)))


def test_morris_names_its_largest_points():
    ax = rendered(sa.morris(line, PROBLEM, seed=0).plot(top=2))
    assert ax.lines[0].get_xydata() == near([[1, 0], [2, 0], [0, 0]])
    assert legend(ax)[:2] == ["_b", "$a$"]
    assert ax.containers[0][0].get_xydata() == near([[2, 0]])


def test_the_distribution_is_a_density_with_quantiles():
    ax = sa.output_distribution(lambda x: 4 * x[:, 0], PROBLEM, levels=[0.25], seed=0).plot()
    density, edges, _ = ax.patches[0].get_data()
    assert (density, edges[[0, -1]]) == (near([0.25] * 50), near([0, 4]))
    marks = dict(zip(legend(ax), [float(line.get_xdata()[0]) for line in ax.lines], strict=True))
    assert marks == pytest.approx({"mean": 2, "25% quantile": 1}, abs=0.01)


def test_mapping_compares_inside_with_outside():
    result = sa.factor_mapping(lambda x: x[:, 0], PROBLEM, region=lambda y: y < 0.5, seed=0)
    ax = result.plot(factor="$a$")
    assert legend(ax) == ["inside", "outside"]
    x, inside = ax.lines[0].get_data()
    assert inside == near(np.minimum(2 * x, 1))
    gaps = [line.get_ydata().max() for line in result.plot().lines[:3]]
    assert gaps == near([1, 0, 0], 0.05)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("indexes", {}, "Did you mean 'indices'"),
        ("morris", {}, r"needs a result of morris\(\)"),
        ("main_effects", {}, "anova_components"),
        ("distribution", {}, "output_distribution"),
        ("mapping", {}, "factor_mapping"),
        ("interactions", {}, "second_order=True"),
        ("convergence", {}, "tol="),
        ("map", {}, "shape="),
        ("map", {"shape": (2, 2)}, "the 3 factors"),
        ("map", {"factor": "_b"}, "the 5 outputs"),
        ("time", {"times": [1, 2]}, "5 values"),
        ("time", {"quantity": "aggregate_total_order"}, "a value for each output"),
        ("indices", {"times": TIMES}, "not 'times'"),
        ("indices", {"quantity": ["total_order", "mean"]}, "cannot show"),
        ("indices", {"factor": "b"}, "Did you mean '_b'"),
        ("indices", {"factor": "_b", "top": 1}, "not both"),
        ("indices", {"top": 0}, "at least 1"),
        ("indices", {"output": 5}, "does not pick"),
        ("indices", {"confidence": 95}, "between 0 and 1"),
        ("indices", {"ax": [1]}, "one matplotlib Axes"),
    ],
)
def test_what_cannot_be_drawn_is_refused_and_leaves_no_figure(series, kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        series.plot(kind, **arguments)
    assert not pyplot.get_fignums()


def test_a_group_without_sigma_is_a_line_in_the_morris_plot():
    problem = sa.Problem(dict.fromkeys("abc", (0, 1)), {"g": ["a", "b"]})
    result = sa.morris(lambda x: x.sum(1), problem, seed=0)
    lines = [list(line.get_xdata()) for line in result.plot().lines]
    assert [float(result.mu_star[0])] * 2 in lines
