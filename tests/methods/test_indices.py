"""`indices` meets the accuracy that is asked for, and accounts for what it spends."""

import gzip
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchsa as sa
from tests.helpers import FIXTURES
from tests.methods.hard_cases import beside_others, covered, hard_cases, of_wave

NAMES = "first_order", "total_order"
indices = partial(sa.indices, seed=0, dtype=torch.float64)


@pytest.fixture(scope="module")
def network():
    return sa.functions.relu_network(130, decay=1, seed=1).double()


def half_widths(result):
    return torch.stack([result.interval(name)[1] - getattr(result, name) for name in NAMES]).amax(0)


def cost(result):
    return result.evaluations + 3 * result.gradient_evaluations


def assert_same(result, expected):
    assert (result.evaluations, result.gradient_evaluations, result.converged) == (
        expected.evaluations,
        expected.gradient_evaluations,
        expected.converged,
    )
    for name in NAMES:
        assert_close(result.interval(name), expected.interval(name), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["ishigami", "g", "borehole", "steps"])
def test_the_indices_are_within_tol_of_the_exact_ones(name):
    f = getattr(sa.functions, name)()
    result = indices(f, f.problem, tol=0.005)
    assert result.converged
    assert half_widths(result).max() <= 0.005
    for index in NAMES:
        assert_close(getattr(result, index), getattr(f, index), atol=0.0075, rtol=0)
    assert_close(result.variance, f.variance, atol=0, rtol=0.01)
    assert_close(result.mean_dimension, f.total_order.sum(), atol=0.02, rtol=0)


def test_known_factors_rest_and_that_saves_most_runs(network):
    result = indices(network, network.problem, tol=0.01, gradients=False)
    assert result.shortcut
    assert result.gradient_evaluations == 0
    assert result.blocks.median() == 256 < result.blocks[0]
    assert (
        result.evaluations
        < sa.sobol(network, network.problem, 256, tol=0.01, seed=0).evaluations / 10
    )
    assert covered(result, network).mean() > 0.9
    assert "of 130 factors stopped earlier" in result.notes[-1]
    assert_same(
        indices(network, network.problem, tol=0.01, gradients=False, shortcut=False), result
    )


def test_gradients_save_runs_where_small_indices_are_wanted(network):
    with_them, without = (
        indices(network, network.problem, tol=None, rtol=0.15, gradients=choice)
        for choice in (None, False)
    )
    for result in with_them, without:
        assert result.converged
        assert (half_widths(result) <= 0.15 * result.total_order).all()
        assert covered(result, network).mean() > 0.88
    assert cost(with_them) < cost(without) / 1.5
    assert "Gradients, corrected by runs" in with_them.notes[-1]


def test_a_gradient_that_is_slightly_wrong_is_corrected(network):
    def model(x):  # its gradient is 0.8 of the true one
        y = network(x)
        return 0.8 * y + 0.2 * y.detach()

    result = indices(model, network.problem, tol=None, rtol=0.2)
    assert "Gradients, corrected by runs" in result.notes[-1]
    assert (result.total_order / network.total_order).median() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("gradients", [False, True])
def test_every_run_is_counted(network, gradients):
    rows = {False: [], True: []}

    def model(x):
        rows[x.requires_grad].append(len(x))
        return network(x)

    result = indices(model, network.problem, tol=0.02, gradients=gradients, shortcut=False)
    assert sum(rows[False][1:]) == result.evaluations  # the first call meets the model
    assert sum(rows[True][1:]) == result.gradient_evaluations
    assert bool(result.gradient_evaluations) == gradients
    assert all(weights.grad is None for weights in network.parameters())


@pytest.mark.parametrize("budget", [4400, 20_000, 41_234, 70_000])
def test_a_spent_budget_is_respected_and_marked(network, budget):
    with pytest.warns(UserWarning, match="Not converged.*Raise max_evaluations"):
        result = indices(network, network.problem, tol=1e-4, max_evaluations=budget)
    assert result.converged is False
    assert 0.7 * budget < cost(result) <= budget
    assert "Not converged" in str(result)


def test_narrow_intervals_from_too_few_runs_are_not_called_converged():
    with pytest.warns(UserWarning, match="a rare event may not have shown"):
        result = indices(lambda x: x.sum(1), sa.Problem.uniform(2), max_evaluations=1000)
    assert result.converged is False


def test_a_budget_alone_buys_the_best_that_it_can(network):
    small, large = (
        indices(network, network.problem, tol=None, max_evaluations=budget)
        for budget in (40_000, 120_000)
    )
    assert small.converged is large.converged is None
    assert half_widths(large).max() < half_widths(small).max() / 2


@pytest.mark.parametrize("name", hard_cases())
def test_intervals_cover_in_hard_cases(name):
    """With enough factors that most rest, and gradients are tried."""
    case = hard_cases(small=30)[name]
    runs = (indices(case.model, case.problem, tol=0.04, seed=seed) for seed in range(10))
    coverage = torch.stack([covered(result, case) for result in runs]).mean(0)
    assert coverage.mean() > 0.88
    assert coverage[:, 3].min() >= 0.8


@pytest.mark.parametrize("smooth", [0, 0.05])
def test_a_resting_factor_that_acts_rarely_is_brought_back(smooth):
    variance = smooth**2 / 12 + 4 * 0.001 * 0.999 + 2 * smooth * 2 * 0.999 * 0.001 / 2
    case = beside_others(lambda x: smooth * x + 2.0 * (x > 0.999), variance, small=126)
    study = partial(indices, case.model, case.problem, gradients=False)
    for seed in range(20):  # until the first stage misses the event
        if study(tol=None, max_evaluations=256 * 132, seed=seed).total_order[3] < 0.002:
            break
    result = study(tol=0.02, seed=seed)
    assert seed < 19
    assert result.blocks[3] > 2048
    assert result.total_order[3] == pytest.approx(case.total_order[3], rel=0.5)


def among_equals(term, variance, others=299):
    """term(x1) and its share of the variance, beside linear factors whose variances sum to 1."""

    def model(x):
        return term(x[:, 0]) + x[:, 1:].sum(1) * (12 / others) ** 0.5

    return model, sa.Problem.uniform(others + 1), variance / (1 + variance)


def test_a_rare_effect_is_not_masked_by_the_other_resting_factors():
    def term(x):  # the spike is in the middle, so it is uncorrelated with the line
        return 0.3 * x + 5.0 * ((x - 0.5).abs() < 0.0005)

    model, problem, share = among_equals(term, 0.09 / 12 + 25 * 0.001 * 0.999)
    for seed in range(3):
        low, high = indices(model, problem, tol=0.03, seed=seed).interval("total_order")
        assert low[0] < share < high[0]


@pytest.mark.parametrize(("height", "frequency"), [(0.05, 40), (0.2, 40), (0.2, 150)])
def test_a_small_wave_among_many_factors_is_a_main_effect(height, frequency):
    model, problem, share = among_equals(
        lambda x: height * torch.sin(frequency * x), height**2 * of_wave(frequency)
    )
    fitted = sa.sobol(model, problem, 256, replicates=8, estimator="fitted", seed=0)
    for result in indices(model, problem, tol=0.03, gradients=False), fitted:
        low, high = result.interval("first_order")
        assert low[0] < share < high[0]


def test_a_fine_effect_that_interacts_is_found_before_the_study_converges():
    def model(x):  # three quarters of the first factor's effect are its own
        return 0.7 * torch.sin(300 * x[:, 0]) * x[:, 1] + 12 * (x[:, 2] - 0.5) * (x[:, 3] - 0.5)

    variance = 0.49 * of_wave(300)
    result = indices(model, sa.Problem.uniform(130), tol=0.03, gradients=False)
    assert result.first_order[0] == pytest.approx(variance / 4 / (1 + variance / 3), abs=0.03)


def test_groups_constants_and_shaped_outputs():
    def model(x):
        y = x[:, 0] * x[:, 1] + x[:, 2]
        return torch.stack([y, x[:, 2] * 1e9, y, torch.zeros_like(y)], 1).view(-1, 2, 2)

    factors = {"a": sa.Normal(0, 1), "b": sa.Normal(0, 2), "c": sa.Categorical([-1, 1])}
    problem = sa.Problem(factors | {"d": sa.Constant(3)}, groups={"ab": ["a", "b"]})
    with pytest.warns(UserWarning, match="constant"):
        result = indices(model, problem, tol=0.02)
    assert result.converged
    for name in NAMES:
        index = getattr(result, name)
        assert index[:, 0].T.flatten().tolist() == pytest.approx([0.8, 0.2, 0, 0, 1, 0], abs=0.03)
        assert index[:, 1, 1].isnan().all()
        assert getattr(result, f"aggregate_{name}").tolist() == pytest.approx([0, 1, 0], abs=1e-3)


def test_gradients_serve_groups_and_several_outputs():
    weights = torch.rand(160, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    names = [f"x{i}" for i in range(160)]
    groups = {f"g{i}": [names[i], names[159 - i]] for i in range(80)}
    problem = sa.Problem(dict.fromkeys(names, sa.Normal(0, 1)), groups=groups)
    result = indices(lambda x: x @ weights, problem, tol=0.003)
    shares = weights[:80] ** 2 + weights.flip(0)[:80] ** 2
    assert result.gradient_evaluations >= 2 * 256
    assert_close(result.first_order, shares / shares.sum(0), atol=0.003, rtol=0)


def test_one_factor_causes_everything_and_a_constant_model_ends():
    assert indices(lambda x: x[:, 0].exp(), sa.Problem.uniform(1)).first_order.tolist() == [1]
    with pytest.warns(UserWarning, match="constant"):
        assert indices(lambda x: 0 * x[:, 0], sa.Problem.uniform(20)).n == 2048


def test_numpy_code_is_a_black_box():
    model, problem = sa.numpy_model(lambda x: np.sin(x).sum(1)), sa.Problem.uniform(40)
    result = indices(model, problem)
    assert result.gradient_evaluations == 0
    assert result.first_order.tolist() == pytest.approx([1 / 40] * 40, abs=1e-3)
    with pytest.raises(ValueError, match=r"no gradient.*leave out gradients=True"):
        indices(model, problem, gradients=True)


def test_a_gradient_that_is_not_finite_fails_no_run():
    def model(x):  # the unused branch has a NaN gradient
        return torch.where(x[:, 0] > 0.5, (x[:, 0] - 0.5).sqrt(), 0) + x[:, 1:].mean(1)

    result = indices(model, sa.Problem.uniform(40), gradients=True)
    assert result.dropped == 0
    assert result.total_order[0] == pytest.approx((1 / 8 - 1 / 18) / (5 / 72 + 1 / 468), abs=0.01)


def test_failed_runs_stop_the_study_or_are_dropped(network):
    def model(x):
        return network(x) / (x[:, 129] < 3)

    with pytest.raises(ValueError, match=r"NaN or infinite.*x1="):
        indices(model, network.problem, tol=0.02)
    with pytest.warns(UserWarning, match="Dropped"):
        result = indices(model, network.problem, tol=0.02, on_invalid="drop")
    assert 0 < result.dropped < result.n / 100
    assert_close(result.total_order, network.total_order, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    "method", [indices, partial(sa.sobol, n=2048, replicates=8, estimator="fitted", seed=0)]
)
def test_no_effect_is_guessed_for_the_values_at_which_the_model_fails(method):
    def model(x):
        return (x[:, 0] - 0.02).log() + x[:, 1]

    with pytest.warns(UserWarning, match="Dropped|do not follow"):
        result = method(model, sa.Problem.uniform(2), on_invalid="drop")
    # In the runs that work, the logarithm is that of a uniform number, and has the variance 1.
    assert result.variance.item() == pytest.approx(13 / 12, rel=0.05)
    assert_close(result.total_order, torch.tensor([12 / 13, 1 / 13]).double(), atol=0.02, rtol=0)


def test_an_option_of_sobol_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match=r"no option 'second_order'.*sobol\(\) has"):
        indices(sum, sa.Problem.uniform(2), second_order=True)


def test_outputs_that_start_only_in_a_later_stage_keep_their_size():
    def model(x):
        return 1e100 * (x[:, 0] > 0.9995).double()

    for seed in range(3):
        result = indices(model, sa.Problem.uniform(130), tol=0.5, seed=seed, gradients=False)
        assert result.total_order[0] == pytest.approx(1, abs=0.3)
        assert result.total_order[1:].max() == 0


@pytest.mark.parametrize("part", [0.2, 0.6, 0.8, 0.95])
def test_a_stopped_study_resumes_in_any_stage(network, counted, tmp_path, part):
    run = partial(indices, problem=network.problem, tol=0.01, batch_size=2112, shortcut=False)
    whole, resumed = counted(network), counted(network)
    expected = run(whole)
    with pytest.raises(KeyboardInterrupt):
        run(counted(network, int(part * len(whole.calls))), checkpoint=tmp_path / "study")
    assert_same(run(resumed, checkpoint=tmp_path / "study", seed=None), expected)
    assert sum(resumed.calls) < sum(whole.calls)


def test_a_finished_study_repeats_no_run_and_can_be_made_finer(network, counted, tmp_path):
    run = partial(indices, problem=network.problem, checkpoint=tmp_path / "study", shortcut=False)
    coarse, again = run(network, tol=0.03), counted(network)
    assert_same(run(again, tol=0.03), coarse)
    assert sum(again.calls) < 100
    finer = run(network, tol=0.01)
    assert half_widths(finer).max() <= 0.01 < half_widths(coarse).max()
    assert_same(indices(network, network.problem, tol=0.01, resume=coarse), finer)
    with pytest.raises(ValueError, match=r"past max_evaluations=5,000.*untouched"):
        run(network, max_evaluations=5000)
    with pytest.raises(ValueError, match="another model"):
        run(lambda x: -network(x))
    with pytest.raises(ValueError, match="is for method='indices'"):
        sa.sobol(network, network.problem, checkpoint=tmp_path / "study")


def stored_model(x):
    """That of the stored checkpoint, which stopped in its second stage."""
    return (x[:, 0] / 7).exp() * (1 + x[:, 1]) + x[:, 2]


STORED_PROBLEM = sa.Problem(
    {"a": sa.Integer(0, 6), "b": sa.Integer(0, 2), "c": sa.Categorical([0, 3])}
)


def test_a_stored_checkpoint_resumes(counted, tmp_path):
    stored = FIXTURES / "checkpoints" / "v2-indices.safetensors.gz"
    (tmp_path / "study").write_bytes(gzip.decompress(stored.read_bytes()))
    model = counted(stored_model)
    result = indices(model, STORED_PROBLEM, tol=1e-3, checkpoint=tmp_path / "study")
    assert 0 < sum(model.calls) < result.evaluations - 2048 * 5
    assert_same(result, indices(stored_model, STORED_PROBLEM, tol=1e-3))


def test_a_saved_result_keeps_what_it_spent(network, tmp_path):
    result = indices(network, network.problem, tol=0.05)
    result.save(tmp_path / "r.json")
    loaded = sa.load(tmp_path / "r.json")
    assert loaded.gradient_evaluations == result.gradient_evaluations > 0
    assert str(loaded) == str(result)
    assert f"{result.gradient_evaluations:,} gradients" in str(loaded)
    assert loaded.ranking().names[0] == "x1"
    assert loaded.plot().has_data()
    assert len(loaded.to_pandas()) == 130


def test_stored_results_of_either_version_tell_their_gradients():
    assert sa.load(FIXTURES / "results" / "sobol_v1.json").gradient_evaluations == 0
    stored = sa.load(FIXTURES / "results" / "indices_v2.json")
    assert (stored.evaluations, stored.gradient_evaluations) == (10_240, 2048)
    assert stored.blocks.tolist() == [2048] * 3


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"tol": 0}, ValueError, "tol must be"),
        ({"rtol": -1}, ValueError, "rtol must be"),
        ({"tol": None}, ValueError, "give rtol or max_evaluations"),
        ({"max_evaluations": 100}, ValueError, "takes 160 runs"),
        ({"gradients": "yes"}, ValueError, "gradients must be"),
        ({"n": 256}, ValueError, "chooses its own size"),
        ({"sed": 1}, TypeError, "seed"),
    ],
)
def test_bad_options_are_refused(ishigami, options, error, words):
    with pytest.raises(error, match=words):
        indices(ishigami, ishigami.problem, **options)
