import itertools
import json
import math
import re
import warnings

import numpy as np
import pytest
import torch
from SALib.analyze import fast as salib_fast
from SALib.analyze import rbd_fast as salib_rbd

import torchsa as sa
from tests.helpers import assert_same_intervals
from torchsa._methods.fourier import spectra
from torchsa._methods.fourier.frequencies import free_frequencies

DESIGNS = {sa.rbd: sa.RBDDesign, sa.fast: sa.FASTDesign, sa.efast: sa.EFASTDesign}
ISHIGAMI, LINEAR = sa.functions.ishigami(), sa.functions.linear([1, 2, 0])
ROUND_OFF = {"atol": 1e-10, "rtol": 1e-10}
NORMAL = sa.functions.linear([1, 2, 0], sa.Problem({name: sa.Normal(0, 1) for name in "abc"}))
FUNCTIONS = {"ishigami": ISHIGAMI, "g": sa.functions.g(), "linear": LINEAR, "normal": NORMAL}

every_method = pytest.mark.parametrize("method", DESIGNS)
every_function = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)


def indices(result):
    return [name for name in ("first_order", "total_order") if name in result.quantities]


def two_outputs(x):
    return torch.stack([ISHIGAMI(x), 3 * LINEAR(x)], 1)


@every_method
@every_function
def test_exact_values(method, f):
    result = method(f, f.problem, n=2**15, seed=0)
    for name in indices(result):
        torch.testing.assert_close(getattr(result, name), getattr(f, name), atol=0.02, rtol=0)
    assert result.variance == pytest.approx(float(f.variance), rel=0.03)
    assert result.evaluations == 4 * 2**15 * (len(f.problem) if method is sa.efast else 1)


@every_method
@every_function
def test_intervals_cover_without_being_idle_or_raising_alarms(method, f):
    results = [method(f, f.problem, seed=seed) for seed in range(30)]
    for name in indices(results[0]):
        low, high = torch.stack([torch.stack(each.interval(name)) for each in results], 1)
        covered = ((low <= getattr(f, name)) & (getattr(f, name) <= high)).double()
        assert covered.mean() >= 0.9
        assert covered.mean(0).min() >= 0.8
        assert (high - low).median(0).values.max() < 0.1


@pytest.mark.filterwarnings("ignore:6 harmonics miss")
@pytest.mark.parametrize(
    ("shape", "expected"),
    [((2, 7), [0.42, 0.43]), ((0.5, 10), [0.13, 0.61]), ((0.2, 15), [0.06, 0.58])],
)
def test_plain_rbd_on_the_primers_infection_model(shape, expected):
    f = sa.functions.infection(*shape)
    plain = {"n": 1280, "harmonics": 6, "bias_correction": False, "replicates": 1}
    estimates = [sa.rbd(f, f.problem, seed=seed, **plain).first_order for seed in range(200)]
    assert torch.stack(estimates).mean(0).tolist() == pytest.approx(
        [*expected, 0.01, 0.01], abs=0.01
    )


def test_rbd_with_permutations_too_large_to_store():
    result = sa.rbd(ISHIGAMI, ISHIGAMI.problem, n=2**18, seed=0)
    torch.testing.assert_close(result.first_order, ISHIGAMI.first_order, atol=0.003, rtol=0)


def test_rbd_warns_of_a_truncated_effect():
    f = sa.functions.infection(0.2, 15)
    for seed in range(5):
        with pytest.warns(UserWarning, match=f"miss part of the effect of '{f.problem.names[1]}':"):
            sa.rbd(f, f.problem, n=1280, harmonics=6, seed=seed)


def test_bias_correction_centres_an_idle_factor_on_zero():
    options = {"n": 64, "harmonics": 8, "replicates": 500, "seed": 0}
    assert abs(sa.rbd(LINEAR, LINEAR.problem, **options).first_order[2]) < 0.02
    plain = sa.rbd(LINEAR, LINEAR.problem, bias_correction=False, **options)
    assert plain.first_order[2] == pytest.approx(16 / 63, abs=0.02)
    assert plain.interval("first_order")[0][2] < 0


def test_rbd_agrees_with_salib_on_the_same_runs():
    design = sa.RBDDesign(ISHIGAMI.problem, 1001, seed=0, harmonics=10, replicates=1)
    x = design.samples(dtype=torch.float64)
    y, problem = ISHIGAMI(x), {"num_vars": 3, "names": list("abc")}
    peer = salib_rbd.analyze(problem, x.numpy(), y.numpy(), M=10, num_resamples=2, seed=1)
    # SALib's correction divides by n where ours divides by n - 1.
    np.testing.assert_allclose(design.analyze(y).first_order, peer["S1"], atol=3e-5)


def test_efast_agrees_with_salib_on_the_same_runs():
    design = sa.EFASTDesign(ISHIGAMI.problem, 2049, seed=0, harmonics=8, replicates=1)
    y = ISHIGAMI(design.samples(dtype=torch.float64))
    with warnings.catch_warnings(action="ignore"):
        problem = {"num_vars": 3, "names": list("abc")}
        peer = salib_fast.analyze(problem, y.numpy(), M=8, num_resamples=2)
    # SALib divides by each curve's own variance.
    result, own = design.analyze(y), y.view(3, -1).var(1, correction=0)
    np.testing.assert_allclose(result.first_order * result.variance / own, peer["S1"], atol=1e-10)
    np.testing.assert_allclose(result.total_order * result.variance / own, peer["ST"], atol=1e-10)


@pytest.mark.parametrize(("k", "order"), [(1, 4), (2, 9), (3, 8), (5, 6), (9, 4), (8, 3), (20, 2)])
def test_frequencies_are_free_of_interference(k, order):
    frequencies = free_frequencies(k, order, 2**20)
    assert len(frequencies) == k
    signed = [*frequencies, *(-each for each in frequencies)]
    for count in range(1, order + 2):
        for terms in itertools.combinations_with_replacement(signed, count):
            assert sum(terms) or any(-term in terms for term in terms)
    assert len({each * m for each in frequencies for m in range(1, order + 1)}) == k * order


@pytest.mark.parametrize("n", [577, 1000, 5000])
def test_no_two_factors_share_a_frequency_on_an_efast_curve(n):
    x = sa.EFASTDesign(sa.Problem.uniform(10), n, seed=0).samples().view(-1, n, 10)
    frequencies = torch.fft.rfft(x - 0.5, dim=1).abs().argmax(1)
    assert frequencies.sort(1).values.diff(dim=1).min() > 0
    assert frequencies.argmax(1).tolist() == list(range(10)) * 4


@every_method
def test_too_few_points_are_refused_with_the_smallest_n_that_serves(method):
    f = sa.functions.linear([1] * 10)
    options = {"harmonics": 30 if method is sa.rbd else 4, "seed": 0}
    with pytest.raises(ValueError, match="too few points") as refusal:
        method(f, f.problem, 65, **options)
    n = int(re.search(r"serves is n=(\d+)", str(refusal.value))[1])
    with pytest.raises(ValueError, match="too few points"):
        method(f, f.problem, n - 1, **options)
    result = method(f, f.problem, n, **options)
    assert result.first_order.mean() == pytest.approx(0.1, abs=0.04 if method is sa.rbd else 0.002)


def test_fast_refuses_too_many_factors():
    with pytest.raises(ValueError, match=r"Use rbd\(\)"):
        sa.FASTDesign(sa.Problem.uniform(1000))


@every_method
def test_two_steps_and_any_batch_size_give_the_same_result(method):
    options = {"n": 500, "seed": 3, "dtype": torch.float64}
    result = method(two_outputs, ISHIGAMI.problem, **options)
    settings = json.loads(json.dumps(result.settings))
    design = DESIGNS[method](ISHIGAMI.problem, n=500, seed=3, **settings)
    assert_same_intervals(
        result, design.analyze(two_outputs(design.samples(dtype=torch.float64))), **ROUND_OFF
    )
    assert_same_intervals(
        result, method(two_outputs, ISHIGAMI.problem, batch_size=77, **options), **ROUND_OFF
    )


@every_method
def test_small_chunks_give_the_same_result(method, monkeypatch):
    options = {"n": 500, "seed": 3, "dtype": torch.float64, "batch_size": 333}
    result = method(two_outputs, ISHIGAMI.problem, **options)
    monkeypatch.setattr("torchsa._engine.sizer.CHUNK_VALUES", 1)
    monkeypatch.setattr(spectra, "CPU_VALUES", 1)
    assert_same_intervals(result, method(two_outputs, ISHIGAMI.problem, **options), **ROUND_OFF)


@every_method
def test_aggregates_weigh_outputs_by_variance(method):
    result = method(two_outputs, ISHIGAMI.problem, seed=0)
    weights = torch.tensor([float(ISHIGAMI.variance), 9 * 5 * math.pi**2 / 3], dtype=torch.float64)
    for name in indices(result):
        exact = torch.stack([getattr(ISHIGAMI, name), getattr(LINEAR, name)], 1)
        low, high = result.interval(f"aggregate_{name}", 0.99)
        expected = exact @ weights / weights.sum()
        assert ((low < expected) & (expected < high) & (high - low < 0.15)).all()


@every_method
def test_constants_get_zero_and_a_lone_factor_one(method):
    result = method(LINEAR, LINEAR.problem.fix({"x1": 0.5, "x3": 0.5}), seed=0)
    for name in indices(result):
        assert getattr(result, name).tolist() == [0, 1]
        assert not result.std_error(name).any()
    f = sa.functions.linear([5, 1, 2])
    result = method(f, f.problem.fix({"x1": 0.5}), seed=0)
    assert result.first_order[0] == 0
    assert result.first_order.tolist() == pytest.approx([0, 0.2, 0.8], abs=0.03)


@every_method
def test_groups_are_refused(method):
    problem = sa.Problem(dict.fromkeys("abc", (0, 1)), {"pair": ["b", "c"]})
    with pytest.raises(ValueError, match=r"group 'pair'.*sobol"):
        method(LINEAR, problem)


def test_rbd_describes_the_runs_that_worked():
    def model(x):
        return LINEAR(x).masked_fill(x[:, 1] > 0.5, math.nan)

    with pytest.warns(UserWarning, match="Dropped"):
        result = sa.rbd(model, LINEAR.problem, 4096, seed=0, on_invalid="drop")
    assert result.dropped == 4 * 2048
    assert result.first_order.tolist() == pytest.approx([0.5, 0.5, 0], abs=0.03)


@pytest.mark.parametrize("kind", [sa.FASTDesign, sa.EFASTDesign])
def test_a_hole_drops_its_replicate(kind):
    design = kind(LINEAR.problem, seed=0)
    y, each = LINEAR(design.samples()), design.evaluations // 4
    y[each + 5] = math.nan
    with pytest.warns(UserWarning, match="Dropped"):
        result = design.analyze(y, on_invalid="drop")
    assert result.dropped == each
    assert result.first_order.tolist() == pytest.approx([0.2, 0.8, 0], abs=0.01)
    y[2 * each :: each] = math.nan
    with pytest.raises(ValueError, match="leaves 1 of 4 replicates"):
        design.analyze(y, on_invalid="drop")


@every_method
def test_one_replicate_has_no_intervals(method):
    result = method(two_outputs, ISHIGAMI.problem, seed=0, replicates=1)
    assert result.dropped == 0
    for name in result.quantities:
        with pytest.raises(ValueError, match="without an error"):
            result.interval(name)


@every_method
def test_runs_on_the_meta_device(method):
    problem = ISHIGAMI.problem.fix({"x3": 0.0})
    result = method(two_outputs, problem, seed=0, device="meta", on_invalid="drop")
    error = result.std_error("first_order")
    assert error.is_meta
    assert error.shape == result.first_order.shape == (3, 2)


@pytest.mark.parametrize(
    ("kind", "n", "row"),
    [
        (sa.RBDDesign, 1000, [0.11750529, 0.85064853, 0.37794819]),
        (sa.RBDDesign, 2**18, [0.48704238, 0.04315097, 0.24893822]),
        (sa.FASTDesign, 1000, [0.15950529, 0.26135147, 0.74594819]),
        (sa.EFASTDesign, 1000, [0.18589668, 0.14912865, 0.5070663]),
    ],
)
def test_a_seed_keeps_its_design(kind, n, row):
    x = kind(sa.Problem.uniform(3), n, seed=0).samples(dtype=torch.float64)
    assert x[-7].tolist() == pytest.approx(row, abs=1e-8)
