import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.quasirandom import SobolEngine

import torchsa as sa
from torchsa._api.design import plan_of
from torchsa._sampling.pairing import paired_dimensions
from torchsa._sampling.random import LatinHypercubePoints, MonteCarloPoints, permuted
from torchsa._sampling.scramble import scrambled
from torchsa._sampling.sobol import SobolPoints, engine_seed, plain_directions

CPU = torch.device("cpu")
quick = settings(max_examples=40, deadline=None, derandomize=True)


@quick
@given(start=st.integers(1, 2**17), count=st.integers(1, 300), seed=st.integers(0, 2**64 - 1))
def test_any_range_of_points_is_the_engines(start, count, seed):
    engine = SobolEngine(6, scramble=True, seed=engine_seed(seed, 0)).fast_forward(start)
    ours = SobolPoints(3, 2, seed, pairing=False).draw(start, start + count, CPU)
    assert torch.equal(ours.flatten(1) - 2.0**-31, engine.draw(count, dtype=torch.float64))


def test_many_dimensions_are_scrambled_as_the_engine_does():
    engine = SobolEngine(700, scramble=True, seed=3)
    directions, shift = scrambled(plain_directions(700), 3)
    np.testing.assert_array_equal(directions, engine.sobolstate)
    np.testing.assert_array_equal(shift, engine.shift)


def test_the_last_points_are_the_engines():
    engine = SobolEngine(1, scramble=True, seed=engine_seed(0, 0)).fast_forward(2**26 - 3)
    ours = SobolPoints(1, 1, 0).draw(2**26 - 3, 2**26 + 3, CPU)
    assert torch.equal(ours.flatten(1) - 2.0**-31, engine.draw(6, dtype=torch.float64))


@pytest.mark.parametrize("k", [1, 3, 200])
def test_the_sequence_ends_on_its_last_direction(k):
    last = SobolPoints(k, 2, 0, scramble=False, pairing=False).draw(2**30 - 4, 2**30 - 1, CPU)[-1]
    assert torch.equal(last.flatten() * 2**30, SobolEngine(2 * k).sobolstate[:, 29].double())


@quick
@given(k=st.integers(1, 140), replicates=st.integers(2, 9), data=st.data())
def test_each_replicate_is_an_engine_of_its_own(k, replicates, data):
    replicate = data.draw(st.integers(0, replicates - 1))
    engine = SobolEngine(2 * k, scramble=True, seed=engine_seed(5, replicate)).fast_forward(1)
    points = SobolPoints(k, 2, 5, pairing=False, replicates=replicates)
    ours = points.draw(replicates + replicate, 300 * replicates, CPU)[::replicates]
    assert torch.equal(ours.flatten(1) - 2.0**-31, engine.draw(299, dtype=torch.float64))


def test_unscrambled_points_are_scipys_without_the_origin():
    ours = SobolPoints(4, 2, 0, scramble=False, pairing=False).draw(0, 63, CPU)
    np.testing.assert_array_equal(
        ours.flatten(1), stats.qmc.Sobol(8, scramble=False).random(64)[1:]
    )


@pytest.mark.parametrize(
    "points",
    [
        SobolPoints(3, 2, 1, replicates=5),
        MonteCarloPoints(3, 2, 1),
        LatinHypercubePoints(3, 2, 1, 20, 5),
    ],
)
@quick
@given(start=st.integers(0, 98), count=st.integers(1, 50))
def test_a_range_does_not_depend_on_how_it_is_asked_for(points, start, count):
    stop = min(start + count, 100)
    assert torch.equal(points.draw(start, stop, CPU), points.draw(0, 100, CPU)[start:stop])


@quick
@given(size=st.integers(1, 3000), key=st.integers(0, 2**64 - 1))
def test_keyed_permutations_are_permutations(size, key):
    assert sorted(permuted(np.arange(size), size, np.array([key], np.uint64))) == list(range(size))


@pytest.mark.parametrize(
    "points", [SobolPoints(5, 2, 3, replicates=2), LatinHypercubePoints(5, 2, 3, 64, 2)]
)
def test_each_replicate_has_one_point_in_each_stratum(points):
    strata = (points.draw(0, 128, CPU) * 64).floor().reshape(64, 2, 10)
    assert (strata.sort(0).values == torch.arange(64)[:, None, None]).all()
    assert not torch.equal(strata[:, 0], strata[:, 1])


@pytest.mark.parametrize(
    "points", [MonteCarloPoints(20, 2, 0), LatinHypercubePoints(20, 2, 0, 3000, 1)]
)
def test_random_columns_are_uniform_and_uncorrelated(points):
    u = points.draw(0, 3000, CPU).flatten(1).numpy()
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.001
    correlations = np.corrcoef(u.T)[np.triu_indices(40, 1)]
    assert stats.kstest(correlations * 3000**0.5, "norm").pvalue > 0.001


@quick
@given(k=st.integers(1, 150), matrices=st.integers(2, 17))
def test_pairing_gives_each_column_a_dimension_of_its_own(k, matrices):
    dimensions = paired_dimensions(plain_directions, k, matrices)
    assert dimensions.shape == (matrices, k)
    assert len(set(dimensions.ravel())) == matrices * k


@pytest.mark.parametrize(("pairing", "worst"), [(True, (0, 0.08)), (False, (0.7, 0.8))])
def test_pairing_keeps_the_totals_of_a_long_sum_level(pairing, worst):
    summing = torch.nn.Linear(1000, 1)
    torch.nn.init.ones_(summing.weight)
    total = sa.sobol(summing, sa.Problem.uniform(1000), 1024, seed=0, pairing=pairing).total_order
    assert worst[0] < (total / total.median() - 1).abs().max() < worst[1]


@pytest.mark.parametrize("f", [sa.functions.g(), sa.functions.k()])
def test_pairing_lowers_the_error_with_few_factors(f):
    def error(pairing):
        results = [
            sa.sobol(f, f.problem, n, seed=seed, pairing=pairing)
            for n in (256, 1024)
            for seed in range(16)
        ]
        return sum((result.first_order - f.first_order).abs().sum() for result in results)

    assert error(True) < 0.8 * error(False)


@pytest.mark.parametrize("k", [4, 8, 12])
def test_pairing_costs_a_short_sum_nothing(k):
    f = sa.functions.linear([1] * k, sa.Problem({f"x{i}": sa.Normal(0, 1) for i in range(k)}))

    def log_error(pairing):
        results = [
            sa.sobol(f, f.problem, 2**bits, seed=100 * bits + seed, pairing=pairing)
            for bits in range(7, 13)
            for seed in range(8)
        ]
        return np.log([(each.first_order - f.first_order).abs().sum() for each in results]).mean()

    assert np.exp(log_error(True) - log_error(False)) < 1.4


def test_dimensions_past_the_engines_limit_are_balanced_and_said_to_be_copies():
    with pytest.warns(UserWarning, match="21,201"):
        u = SobolPoints(11_000, 2, 0, scramble=False, pairing=False).draw(0, 255, CPU).flatten(1)
    original, copy = u[:, :799], u[:, 21_201:]
    assert torch.equal(original.sort(0).values, copy.sort(0).values)
    assert ((original - 0.5) * (copy - 0.5)).mean(0).abs().median() < 0.01


PINNED = [
    (3, {}, 193804242),
    (20, {}, 1308790887),
    (1000, {}, 63887526348),
    (11000, {}, 704270263209),
    (3, {"pairing": False}, 205552119),
    (3, {"replicates": 4}, 190399826),
    (12, {"estimator": "owen"}, 1151418817),
    (3, {"sampler": "monte_carlo"}, 192900193),
    (3, {"sampler": "latin_hypercube"}, 196476207),
]


@pytest.mark.parametrize(("k", "options", "digest"), PINNED)
@pytest.mark.filterwarnings("ignore:.*21,201")
def test_a_seed_gives_the_design_it_always_gave(k, options, digest):
    design = sa.SobolDesign(sa.Problem.uniform(k), 64, seed=7, **options)
    points = plan_of(design).draw(0, 64, CPU).flatten()
    assert int(((points * 2**31).long() * torch.arange(len(points)) % 1_000_003).sum()) == digest
