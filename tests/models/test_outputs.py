"""Dicts of outputs, named axes, and the result of some outputs."""

import copy
import itertools
import json
import pickle
from functools import partial

import matplotlib.pyplot as plt
import pytest
import torch
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import assert_same_intervals, covered, line

PROBLEM = sa.Problem.uniform(2)
TIMES = torch.linspace(0.1, 1, 10)
AXES = {"time": TIMES, "state": ["small", "large"]}
OPTIONS = {"n": 256, "seed": 0, "dtype": torch.float64}


def states(x):
    """`[rows, time, state]`. The second state is far larger, and follows x2 alone."""
    a, b = x[:, :1], x[:, 1:]
    return torch.stack([a + b * TIMES, 1000 * b * TIMES], 2)


def parts(x):
    return {"line": line(x), "curve": states(x)[:, :, 0], "count": (x[:, :1] > 0.5).long()}


def on_existing_runs(method):
    x = sa.SobolDesign(PROBLEM, 64, seed=0).samples(dtype=torch.float64)[::4]
    return lambda model, *_, **__: method(x, model(x), seed=0)


@pytest.fixture(scope="module")
def result():
    return sa.sobol(states, PROBLEM, output_names=AXES, second_order=True, **OPTIONS)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "method",
    [
        *(sa.sobol, sa.shapley, sa.morris, sa.dgsm, sa.rbd, sa.output_distribution),
        partial(sa.sobol, transform="rank"),
        *map(on_existing_runs, (sa.delta, sa.pawn, sa.hsic)),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_value_of_a_dict_has_the_result_that_it_has_alone(method):
    whole = method(parts, PROBLEM, **OPTIONS)
    assert whole.output_names[:2] == ("line", "curve[0]")
    for key in "line", "curve":
        alone, part = (
            method(lambda x, key=key: parts(x)[key], PROBLEM, **OPTIONS),
            whole.select(key),
        )
        assert (part.output_shape, part.quantities) == (alone.output_shape, alone.quantities)
        for name in set(alone.quantities) - {"noise_floor"}:  # which is drawn at random
            assert_close(getattr(part, name), getattr(alone, name))
    assert "curve" in str(whole)


def test_runs_made_elsewhere_may_be_a_dict():
    design = sa.SobolDesign(PROBLEM, 256, seed=0)
    x = design.samples(dtype=torch.float64)
    analyzed = design.analyze(parts(x), output_names={"time": TIMES}).select("curve")
    assert_same_intervals(analyzed, sa.sobol(parts, PROBLEM, **OPTIONS).select("curve"))
    assert analyzed.select({"time": 0.3}).output_names == ("curve[time=0.3]",)
    assert sa.from_data(x[::4], parts(x[::4]), seed=0).ranking(output="line").names[0] == "x2"


def test_a_region_gets_the_dict():
    result = sa.factor_mapping(parts, PROBLEM, region=lambda y: y["curve"][:, 9] > 1, **OPTIONS)
    assert result.probability.item() == pytest.approx(0.5, abs=0.02)


def test_a_dict_may_change_its_order_but_not_its_keys():
    def shuffling(x):
        return parts(x) if len(x) <= 8 else dict(reversed(parts(x).items()))

    assert_same_intervals(*(sa.sobol(f, PROBLEM, **OPTIONS) for f in (shuffling, parts)))
    with pytest.raises(ValueError, match="in one call"):
        sa.sobol(lambda x: {f"y{len(x)}": line(x)}, PROBLEM, **OPTIONS)
    with pytest.raises(ValueError, match=r"output 'loss' has shape \[\]"):
        sa.sobol(lambda x: {"y": line(x), "loss": x.sum()}, PROBLEM, **OPTIONS)


@pytest.mark.parametrize(
    ("output", "index"),
    [
        ("small", (slice(None), 0)),
        (["large", "small"], (slice(None), [1, 0])),
        ({"time": 0.3}, (2,)),
        ({"time": TIMES[[4, 1]], "state": "large"}, ([4, 1], 1)),
        ("time=1.0, state=small", (9, 0)),
        (-1, (9,)),
        (slice(2, 5), (slice(2, 5),)),
        ((..., 1), (slice(None), 1)),
    ],
)
def test_a_selection_is_a_part_of_every_quantity(result, output, index):
    some = result.select(output)
    for name, own_axes in ("mean", 0), ("total_order", 1), ("second_order", 2):
        key = (*[slice(None)] * own_axes, *index)
        expected = tuple(end[key] for end in result.interval(name))
        assert_close(some.interval(name), expected, equal_nan=True)
    assert "x1" in str(some)


def test_a_selections_aggregate_has_an_interval_that_holds():
    exact = 10 / (10 + TIMES.square().sum().item())
    found = [
        sa.sobol(states, PROBLEM, 128, seed=seed, sampler="monte_carlo").select((..., 0))
        for seed in range(20)
    ]
    assert sum(covered(each, "aggregate_total_order", exact)[0] for each in found) >= 18


def test_a_growing_studys_history_is_selected_too():
    some = sa.sobol(parts, PROBLEM, 64, tol=0.05, seed=0).select("curve")
    assert_close(some.history[-1].aggregate_total_order, some.aggregate_total_order)
    assert some.plot("convergence").lines


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("smal", "Did you mean 'small'"),
        ({"time": 0.33}, "nearest is 0.3"),
        ({"tme": 0.3}, "Did you mean 'time'"),
        (["small", "small"], "twice"),
        *((bad, "does not pick") for bad in (10, (0, 0, 0), [], [1, 1], slice(0, 0), None, 0.5)),
    ],
)
def test_a_bad_selection_is_refused(result, output, message):
    with pytest.raises(ValueError, match=message):
        result.select(output)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["small", "large"], "Or name the axes"),
        ({"state": ["small", "large"], "time": TIMES}, r"shape \[2, 10\]"),
        ({"time": TIMES, "state": "ab"}, "needs a list"),
        ({"time": TIMES, "state": ["a", "a"]}, "must all differ"),
    ],
)
def test_bad_axes_are_refused(names, message):
    with pytest.raises(ValueError, match=message):
        sa.sobol(states, PROBLEM, output_names=names, **OPTIONS)


def test_states_of_other_scales_are_not_pooled(result):
    text = str(result)
    assert text.index("outputs of small") < text.index("outputs of large")
    assert f"{result.select('small').aggregate_total_order[0]:.4f}" in text
    assert result.ranking(output="small").names == ("x1", "x2")
    assert "select()" in str(sa.sobol(states, PROBLEM, **OPTIONS))


def test_states_within_a_dict_are_not_pooled_either(result):
    both = sa.sobol(
        lambda x: {"line": line(x), "all": states(x)}, PROBLEM, output_names=AXES, **OPTIONS
    )
    assert f"{result.select('small').aggregate_total_order[0]:.4f}" in str(both)
    titles = [ax.get_title() for ax in both.plot().figure.axes]
    assert titles == ["Output all, small", "Output all, large"]


def test_each_state_has_a_panel_with_the_variance_along_time(result):
    unnamed = sa.sobol(lambda x: states(x).mT, PROBLEM, **OPTIONS)
    for first in result.plot(), unnamed.plot(times=TIMES):
        small, large = first.figure.axes
        assert_close(torch.tensor(small.lines[0].get_xdata()).float(), TIMES)
        assert_close(torch.tensor(small.lines[0].get_ydata()), result.total_order[0, :, 0])
        assert large.get_legend().get_texts()[-1].get_text() == "variance, 0 to 8.33e+04"
        heights = torch.tensor(large.collections[-1].get_paths()[0].vertices[:, 1]).unique()[1:]
        assert_close((heights / heights[-1]).float(), TIMES**2)
    assert result.plot(output="large").get_title() == "Output large"
    with pytest.raises(ValueError, match="one of the 2 states"):
        result.plot(ax=plt.subplots()[1])


def test_frames_take_the_axes_names(result):
    value = result.total_order[0, 2, 0].item()
    assert result.to_pandas().loc[("x1", 0.3, "small"), "total_order"] == value
    assert result.to_xarray()["total_order"].sel(factor="x1", time=0.3, state="small") == value


def test_the_arrangement_survives_a_file_and_a_copy(result, tmp_path):
    path = tmp_path / "result.json"
    for whole, key in (result, "small"), (sa.sobol(parts, PROBLEM, **OPTIONS), "curve"):
        for each in whole.select(key), whole:
            each.save(path)
            assert str(sa.load(path)) == str(each)
        for again in sa.load(path), pickle.loads(pickle.dumps(whole)), copy.deepcopy(whole):
            assert_same_intervals(again.select(key), whole.select(key), equal_nan=True)
    record = json.loads(path.read_text())
    record["arrangement"]["parts"].pop()
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match=r"damaged.*parts"):
        sa.load(path)


def test_a_hundred_factors_are_all_accounted_for():
    weights = torch.cat([torch.tensor([30.0]), torch.ones(99)]) * torch.logspace(0, -4, 100)
    result = sa.sobol(lambda x: x @ weights.double(), sa.Problem.uniform(100), **OPTIONS)
    rest = result.total_order.sort(descending=True).values[20:].sum()
    assert f"their sum is {rest:.2g}" in str(result)
    assert not [row for row in str(result).splitlines() if row.startswith("x") and "e-" in row]
    ax = result.plot(top=100)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 100
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
