"""delta, pawn, hsic and transport against closed forms and peers, and where peers go wrong."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import torchsa as sa
from benchmarks.measure_cases import CASES, TWO_UNIFORMS, exact, gaussian
from tests.helpers import covered
from torchsa._cli.main import main
from torchsa._methods.given.columns import Sorted
from torchsa._methods.registry import REGISTRY, Entry
from torchsa._results.measures import Method

MEASURES = "delta", "pawn", "hsic", "transport"
each_measure = pytest.mark.parametrize("name", MEASURES)


def run(name, x, y, seed=0, **options):
    return getattr(sa, name)(x, y, seed=seed, **options)


def values(name, x, y, **options):
    return getattr(run(name, x, y, **options), name).numpy()


def uniform(rows, k, seed=0):
    return np.random.default_rng(seed).random((rows, k))


@pytest.mark.parametrize(
    ("case", "name", "closed_form"),
    [
        (gaussian(0.5), "delta", 0.184608),
        (gaussian(0.9), "delta", 0.514882),
        (TWO_UNIFORMS, "delta", 1 / 3),
        (gaussian(0.6), "transport", 0.2),
        (gaussian(0.9), "transport", 0.564110),
    ],
)
def test_closed_forms(case, name, closed_form):
    assert exact(case)[name] == pytest.approx(closed_form, abs=5e-4)
    assert values(name, *case.sample(20_000, 1)) == pytest.approx(closed_form, abs=0.015)


@pytest.mark.parametrize(("statistic", "limit"), [("median", 9 / 32), ("mean", 7 / 24)])
def test_pawn_of_two_uniforms_tends_to_its_limit(statistic, limit):
    x, y = TWO_UNIFORMS.sample(400_000, 0)
    assert values("pawn", x, y, slices=50, statistic=statistic) == pytest.approx(limit, abs=0.01)


@each_measure
def test_a_factor_that_determines_the_output(name):
    x = uniform(4000, 1)
    result, truth = run(name, x, x[:, 0]), 0.7 if name == "pawn" else 1
    assert getattr(result, name).item() == pytest.approx(truth, abs=0.02)
    assert name == "hsic" or covered(result, name, truth).all()  # hsic has no error at all here


@each_measure
def test_intervals_cover_and_are_not_idly_wide(name):
    hits, scores = [], []
    for i, case in enumerate(CASES[key] for key in ("r = 0.8", "Parabola", "Bounded")):
        for seed in range(14):
            result = run(name, *case.sample(600, 100 * i + seed), seed=seed)
            hits.append(covered(result, name, exact(case)[name]))
            scores.append((getattr(result, name) - exact(case)[name]) / result.std_error(name))
    assert np.mean(hits) >= 0.88
    assert torch.cat(scores).square().mean().sqrt() > 0.55


@each_measure
def test_one_idle_factor_in_twenty_passes_the_floor(name):
    alarms = []
    for seed in range(12):
        x = uniform(200, 41, seed)
        result = run(name, x[:, 1:], np.exp(2 * x[:, 0]), seed=seed)
        alarms.append(getattr(result, name) > result.noise_floor)
    assert 0.02 < torch.cat(alarms).double().mean() < 0.085


@pytest.mark.parametrize("share", [None, 0.05], ids=["continuous", "rare events"])
def test_p_values_keep_their_level(share):
    x, y = uniform(400, 150), uniform(400, 12, seed=1)
    p = sa.hsic(*((x, y) if share is None else (x < 0.2, stats.rankdata(y, axis=0) <= 20)), seed=0)
    assert 0.025 < (p.p_value < 0.05).double().mean() < 0.075
    assert (p.p_value < 0.001).double().mean() < 0.004
    assert (p.p_value < 0.05).equal(p.hsic > p.noise_floor)


def test_hsic_agrees_with_openturns_on_ranks():
    ot = pytest.importorskip("openturns")
    x = uniform(640, 2)
    y = x[:, 0] + np.sin(5 * x[:, 1])
    ranks = (ot.Sample(stats.rankdata(part, axis=0) / 640) for part in (x, y[:, None]))
    kernels = [ot.SquaredExponential([12**-0.5])] * 3
    theirs = ot.HSICEstimatorGlobalSensitivity(kernels, *ranks, ot.HSICUStat())
    assert values("hsic", x, y) == pytest.approx(list(theirs.getR2HSICIndices()), abs=0.003)


@pytest.mark.parametrize("slices", [6, 9, 10, 21, 24, 28, 29, 30, 38])  # SALib fails but for 10
def test_pawn_agrees_with_scipy_for_any_number_of_slices(slices):
    x, y = gaussian(0.7).sample(60 * slices, slices)
    gaps = [stats.ks_2samp(part, y).statistic for part in np.split(y[x[:, 0].argsort()], slices)]
    for statistic in "median", "mean", "max":
        found = values("pawn", x, y, slices=slices, statistic=statistic)
        assert found == pytest.approx(getattr(np, statistic)(gaps), abs=0.015)


def test_pawn_keeps_the_rows_at_a_factors_largest_value():
    switch = 1.0 * (np.arange(1000) % 10 == 0)
    y = 2 * switch + uniform(1000, 1)[:, 0]
    assert values("pawn", switch[:, None], y, statistic="max") == pytest.approx(0.9, abs=0.011)


@each_measure
@pytest.mark.parametrize("levels", [2, 150])
def test_the_order_of_tied_rows_is_no_effect(name, levels):
    u = uniform(3000, 2)
    x, y = np.floor(levels * u[:, :1]), np.sort(np.round(u[:, 1], 2))
    result = run(name, x, y)
    assert getattr(result, name) < min(2 * result.noise_floor.item(), 0.06)


def test_data_drawn_with_the_same_seed_is_still_shuffled():
    rng = np.random.default_rng(0)
    x = np.stack([rng.random(4000), rng.integers(0, 40, 4000)], 1)
    assert sa.from_data(x, x[:, 0], seed=0).first_order[1] < 0.02
    assert values("transport", x, x[:, 0]) == pytest.approx([1, 0], abs=0.02)


@pytest.mark.parametrize("name", ["delta", "pawn", "hsic"])
def test_heavy_tails_change_nothing(name):
    x, y = gaussian(0.5).sample(2000, 0)
    assert values(name, x, np.exp(3 * y)) == values(name, np.log(x), y)


@pytest.mark.parametrize("seed", range(3))
def test_transport_admits_that_a_long_tail_hides_everything(seed):
    z = np.random.default_rng(seed).normal(size=(500, 4))
    result = sa.transport(z[:, 1:], np.exp(4 * z[:, 0]), seed=seed)
    assert covered(result, "transport", 0).all()
    assert "A few runs cause most of the variance" in str(result)


def test_delta_counts_an_atom():
    u = uniform(5000, 2)
    result = sa.delta(u[:, :1], np.where(u[:, 0] < 0.5, 0, 1 + u[:, 1]), seed=0)
    assert result.delta.item() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("name", "truth"), [("delta", 0.25), ("transport", 0.5)])
def test_a_yes_or_no_output(name, truth):
    """With P(yes | x) = x, both are multiples of E|x - 1/2|."""
    u = uniform(10_000, 2)
    assert covered(run(name, u[:, :1], u[:, 1] < u[:, 0]), name, truth).all()


@each_measure
def test_seed_zero_repeats_and_leaves_global_state_alone(name):
    x, state = uniform(300, 2).round(2), torch.get_rng_state()
    first = run(name, x, x.sum(1))
    with torch.inference_mode():
        again = run(name, torch.tensor(x), torch.tensor(x.sum(1)))
    assert first.to_pandas().equals(again.to_pandas())
    assert torch.get_rng_state().equal(state)


@each_measure
def test_categories_have_no_order(name):
    case = CASES["Categories"]
    x, y = case.sample(5000, 0)
    one, other = (
        pd.DataFrame({"c": np.array(list(s))[x[:, 0].astype(int)]}) for s in ("abcd", "cadb")
    )
    result = run(name, one, y)
    assert getattr(result, name).item() == pytest.approx(exact(case)[name], abs=0.025)
    assert values(name, other, y) == pytest.approx(getattr(result, name).item())
    assert result.settings["categories"] == {"c": list("abcd")}


@each_measure
def test_many_outputs_failed_rows_and_constants(name):
    x = uniform(400, 3)
    x[:, 2] = 7
    y = np.stack([x[:, 0], 3 * x[:, 1], np.ones(400), x[:, 0] > 0.5], 1).reshape(-1, 2, 2)
    y[5, 0, 0] = x[9, 1] = np.nan
    with pytest.raises(ValueError, match="2 of 400 rows"):
        run(name, x, y)
    with pytest.warns(UserWarning, match="Dropped rows|constant"):
        result = run(name, x, y, on_invalid="drop")
    found, kept = getattr(result, name), np.delete(np.arange(400), [5, 9])
    assert (result.dropped, found.shape) == (2, (3, 2, 2))
    assert found[:, 1, 0].isnan().all()
    assert found[2, 0].tolist() == [0, 0]
    assert found[:, 0, 1].numpy() == pytest.approx(values(name, x[kept], y[kept, 0, 1]))
    assert result.ranking().names == ("x2", "x1", "x3")


@each_measure
def test_the_table_plot_and_file(name, tmp_path):
    x = uniform(500, 2)
    result = run(name, x, x[:, 0], names=["load", "idle"], seed=1)
    result.save(tmp_path / "result.json")
    assert str(sa.load(tmp_path / "result.json")) == str(result)
    marked = [line.split()[0] for line in str(result).splitlines() if " ~ " in line]
    assert marked == ["idle"]
    assert result.plot(ax=Figure().subplots()).get_xlabel() == name


@pytest.mark.parametrize("name", [*MEASURES, "from_data"])
def test_several_outputs_are_plotted_together_or_one_with_its_floor(name):
    x = uniform(200, 2)
    result = run(name, x, {"u": x[:, 0], "v": 100 * x[:, 1]})
    bars = result.plot(ax=Figure().subplots()).patches
    assert len(bars) == 2
    assert max(bar.get_width() for bar in bars) > 0.6
    legend = result.plot(ax=Figure().subplots(), output="u").get_legend()
    assert legend.get_texts()[-1].get_text() == "noise_floor"


def test_doubtful_data_is_named():
    x = uniform(400, 3)
    with pytest.warns(UserWarning, match="repeat each other"):
        sa.hsic(np.tile(x, (3, 1)), np.tile(x[:, 0], 3), seed=0)
    with pytest.warns(UserWarning, match="'x1' and 'x2' are strongly correlated"):
        sa.pawn(x[:, [0, 0]], x[:, 0], seed=0)
    with pytest.raises(ValueError, match=r"table of runs.*not a dict"):
        sa.delta({"a": x[:, 0]}, x[:, 0])
    with pytest.raises(ValueError, match="'x2' has 400 categories"):
        sa.delta(x, x[:, 0], categorical=[1])
    with pytest.raises(ValueError, match="slices is 200, past the limit of 133"):
        sa.pawn(x, x[:, 0], slices=200)
    with pytest.raises(ValueError, match="Did you mean 'max'"):
        sa.pawn(x, x[:, 0], statistic="maxi")


@each_measure
@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(32, 90), st.integers(0, 99), st.floats(0.05, 8), st.floats(0.05, 8))
def test_small_and_tied_samples_give_finite_numbers(name, rows, seed, x_power, y_power):
    u = uniform(rows, 3, seed)
    x, y = np.floor(u[:, :2] ** x_power * [2, 40]), np.floor(5 * u[:, 2] ** y_power)
    x[0] = y[0] = -1
    result = run(name, x, y)
    assert result.to_pandas().map(np.isfinite).all(axis=None)
    assert (getattr(result, name) <= 1 + 1e-12).all()


def test_sorting_keeps_the_order_of_ties():
    x = torch.from_numpy(uniform(3, 500).round(1) - 0.5)
    assert Sorted.of_values(x).order.equal(x.argsort(stable=True))


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = pd.DataFrame({"a": uniform(200, 1)[:, 0].round(6), "soil": ["clay", "sand"] * 100})
    y = (x["a"] + (x["soil"] == "sand")).round(6)
    x.assign(y=y).to_csv("runs.csv", index=False)
    return x, y


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in MEASURES), ("pawn", {"statistic": "max"})]
)
def test_the_command_line_gives_the_same(table, name, options):
    flags = [f"--{key}={value}" for key, value in options.items()]
    command = f"data runs.csv --output y --method {name} --seed 0 -o r.json --csv r.csv"
    assert main([*command.split(), *flags]) == 0
    assert getattr(sa.load("r.json"), name).numpy() == pytest.approx(
        values(name, *table, **options)
    )


def test_the_command_line_takes_its_choices_from_the_registry(table, capsys):
    def fit(x, y, problem=None, **options):
        return sa.hsic(x, y, **options)

    REGISTRY.append(Entry(Method("fit", ()), fit))
    assert main("data runs.csv --output y --method fit".split()) == 0
    assert main("data runs.csv --output y --method fit --slices 4".split()) == 2
    assert "--slices applies to pawn, not fit" in capsys.readouterr().err
    assert main("run p.txt m.py:f --method pawn".split()) == 2
