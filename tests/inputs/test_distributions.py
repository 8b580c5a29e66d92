"""Distributions, and the map from the unit cube to their values."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

from torchsa._api.problem import Problem, factors_of
from torchsa._inputs.distributions import (
    Beta,
    Categorical,
    Constant,
    Empirical,
    Gamma,
    Integer,
    LogNormal,
    LogUniform,
    Normal,
    Triangular,
    TruncatedNormal,
    Uniform,
    Weibull,
    as_distribution,
    from_record,
)
from torchsa._inputs.inversion import invert_density
from torchsa._inputs.quantiles import QuantileMap

CPU, INF = torch.device("cpu"), math.inf
LOG_ODDS = np.linspace(*special.logit([2.0**-31, 1 - 2.0**-31]), 2000)
U = special.expit(LOG_ODDS)
GAPPED = stats.rv_histogram(([1, 0, 3, 0, 0, 2], np.arange(7.0)), density=False)
new_scipy = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def mapped(factor, u=U, dtype=torch.float64):
    return QuantileMap(factors_of(Problem({"load": factor})), CPU, dtype)(torch.tensor(u)[:, None])[
        :, 0
    ]


def assert_quantiles(x, reference, log_odds=LOG_ODDS, slack=1e-6):
    """Each value is the exact quantile of a probability with nearly the right log-odds."""
    slack = slack + 1e-14 * np.exp(np.abs(log_odds))
    x = np.asarray(x)
    round_off = 1e-14 * np.abs(x)
    assert (reference(special.expit(log_odds - slack)) <= x + round_off).all()
    assert (reference(special.expit(log_odds + slack)) >= x - round_off).all()


def mirrored(peer):
    """SciPy's truncated normal is exact in its lower tail only."""
    a, b = peer.args[:2]
    flipped = stats.truncnorm(-b, -a)
    return lambda u: np.where(u < 0.5, peer.ppf(u), -flipped.ppf(1 - u))


NATIVE = [
    (Uniform(-2, 5), stats.uniform(-2, 7)),
    (Normal(1, 3), stats.norm(1, 3)),
    (TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    (LogNormal(1, 0.5), stats.lognorm(0.5, scale=math.e)),
    (LogUniform(1e-6, 10), stats.loguniform(1e-6, 10)),
    (Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (Triangular(0, 0, 1), stats.triang(0)),
    (Triangular(0, 1, 1), stats.triang(1)),
    (Beta(2, 7, -1, 3), stats.beta(2, 7, -1, 4)),
    (Beta(0.2, 15), stats.beta(0.2, 15)),
    (Beta(0.5, 10), stats.beta(0.5, 10)),
    (Beta(15, 0.2), stats.beta(15, 0.2)),
    (Gamma(0.1, 3), stats.gamma(0.1, scale=3)),
    (Gamma(500), stats.gamma(500)),
    (Weibull(0.7, 2, 1), stats.weibull_min(0.7, 1, 2)),
    (Integer(-2, 4), stats.randint(-2, 5)),
    (
        Categorical([1, 2.5, 7], [0.2, 0.5, 0.3]),
        stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.5, 0.3])),
    ),
]
OURS = [pair[0] for pair in NATIVE] + [
    TruncatedNormal(0, 1, 40, INF),
    Empirical([3, 1, 1, 2]),
    Constant(2),
]


@pytest.mark.parametrize(("ours", "peer"), NATIVE, ids=[repr(pair[0]) for pair in NATIVE])
def test_families_agree_with_scipy(ours, peer):
    assert_quantiles(mapped(ours), peer.ppf)
    assert_quantiles(ours._quantile(U), peer.ppf, slack=1e-10)
    assert ours._support == peer.support()
    assert ours._moments() == pytest.approx((peer.mean(), peer.var()), rel=1e-9)
    assert as_distribution(peer) == ours


@pytest.mark.parametrize(
    "bounds", [(0, INF), (-INF, -8), (9, 10), (29, INF), (40, INF), (-101, -100), (-INF, INF)]
)
def test_truncated_normal_in_far_tails(bounds):
    inner = LOG_ODDS[np.abs(LOG_ODDS) < 15]
    x = mapped(TruncatedNormal(0, 1, *bounds), special.expit(inner))
    assert_quantiles(x, mirrored(stats.truncnorm(*bounds)), inner, slack=1e-5)
    extremes = mapped(TruncatedNormal(0, 1, *bounds))
    assert bounds[0] < extremes.min() < extremes.max() < bounds[1]


@pytest.mark.parametrize(
    "peer",
    [
        stats.cauchy(3, 2),
        stats.t(0.7),
        stats.pareto(b=0.5, scale=4),
        stats.laplace(loc=1),
        stats.dweibull(2),
        stats.lognorm(2, 5),
        stats.gamma(2, -1, 3),
        stats.expon(1, 2),
        GAPPED,
        GAPPED(2, 3),
        stats.poisson(3.5),
        stats.poisson(1e4, loc=-7),
        stats.binom(20, 0.3),
        stats.geom(0.01),
    ],
)
def test_scipy_distributions(peer):
    x = mapped(peer)
    assert_quantiles(x, peer.ppf, slack=4e-6)
    assert (x.diff() >= 0).all()


def test_no_value_falls_in_a_gap_of_the_density():
    near = np.concatenate([-np.logspace(-15, -2, 500), [0], np.logspace(-15, -2, 500)])
    x = mapped(GAPPED, np.concatenate([1 / 6 + near, 4 / 6 + near]))
    assert not (((x > 1 + 1e-9) & (x < 2 - 1e-9)) | ((x > 3 + 1e-9) & (x < 5 - 1e-9))).any()


def test_a_subclass_is_not_taken_for_the_family_whose_name_it_has():
    class Ramp(stats.rv_continuous):
        def _ppf(self, u):
            return np.sqrt(u)

    assert_quantiles(mapped(Ramp(a=0, b=1, name="norm")()), np.sqrt)


class OnlyCdf(stats.rv_continuous):
    def _cdf(self, x):
        return special.expit(x)


class OnlyPdf(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x)


@pytest.mark.parametrize(
    ("source", "peer"), [(OnlyCdf()(1e3, 2), stats.logistic(1e3, 2)), (OnlyPdf(a=0), stats.expon)]
)
def test_scipy_subclasses_without_a_ppf(source, peer):
    x = mapped(pickle.loads(pickle.dumps(as_distribution(source))))
    np.testing.assert_allclose(peer.cdf(x), U, rtol=1e-6, atol=2e-12)


def test_a_mode_that_inversion_misses_is_an_error():
    def density(x):
        return 0.99 * np.exp(-(x**2) * np.pi) + 0.01 * np.exp(-((x - 1e4) ** 2) * np.pi)

    with pytest.raises(ValueError, match="not all of its mass"):
        invert_density(density, -INF, INF, 0)


@new_scipy
def test_new_style_scipy_distributions():
    assert as_distribution(stats.Normal(mu=1, sigma=2)) == Normal(1, 2)
    assert as_distribution(stats.Normal()) == Normal(0, 1)
    assert as_distribution(stats.Uniform(a=1, b=2)) == Uniform(1, 2)
    assert_quantiles(mapped(1 - 2 * stats.Normal()), stats.norm(1, 2).ppf)
    assert_quantiles(mapped(stats.Binomial(n=10, p=0.3)), stats.binom(10, 0.3).ppf)
    mixture = stats.Mixture([stats.Normal(), stats.Normal(mu=9, sigma=2)], weights=[0.3, 0.7])
    np.testing.assert_allclose(mixture.cdf(mapped(mixture).numpy()), U, rtol=1e-5)


def test_factors_of_one_family_share_one_table():
    problem = Problem({f"x{i}": stats.t(4, i, 1 + i) for i in range(200)})
    assert len({id(d._recipe().table) for d in problem.distributions}) == 1
    x = QuantileMap(factors_of(problem), CPU, torch.float64)(
        torch.full((200,), 0.9, dtype=torch.float64)
    )
    np.testing.assert_allclose(x, stats.t.ppf(0.9, 4, np.arange(200), np.arange(1, 201)), 1e-6)


def mixture_of_normals():
    return td.MixtureSameFamily(
        td.Categorical(torch.tensor([0.25, 0.75])), td.Normal(torch.tensor([0.0, 8]), 1)
    )


def transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


class WrongIcdf(td.Laplace):
    def icdf(self, value):
        return value


class OnlyDensity(td.Normal):
    cdf = icdf = td.Distribution.cdf


TORCH = [
    td.Uniform(1, 3),
    td.Normal(torch.tensor([1.0], requires_grad=True), 2),
    td.LogNormal(1, 0.5),
    td.HalfNormal(2),
    td.Beta(2, 7),
    td.Gamma(3, 2),
    td.Chi2(3),
    td.Exponential(4),
    td.Weibull(2, 3),
    td.Cauchy(1, 2),
    td.HalfCauchy(2),
    td.Laplace(1, 2),
    td.Gumbel(1, 2),
    td.Pareto(2, 3),
    td.StudentT(3, 1, 2),
    td.FisherSnedecor(4, 7),
    td.InverseGamma(3, 2),
    td.Kumaraswamy(2, 3),
    td.ContinuousBernoulli(0.25),
    td.RelaxedBernoulli(torch.tensor(2.0), 0.25),
    td.VonMises(2.5, 1),
    td.Bernoulli(0.25),
    td.Categorical(logits=torch.tensor([0.0, 1, -1])),
    td.Binomial(10, 0.25),
    td.Poisson(4),
    td.Geometric(0.25),
    td.NegativeBinomial(3.5, 0.25),
    mixture_of_normals(),
    OnlyDensity(1, 2),
    td.MixtureSameFamily(
        td.Categorical(torch.ones(2)), td.Uniform(*torch.tensor([[0.0, 2], [1, 4]]))
    ),
    td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Poisson(torch.tensor([1.0, 9]))),
    WrongIcdf(1, 2),
    transformed(td.Beta(2, 7), td.AffineTransform(1, -3)),
    transformed(td.Gamma(2, 1), td.ExpTransform().inv, td.SigmoidTransform()),
    transformed(td.Poisson(2), td.AffineTransform(1, -0.5)),
]


@pytest.mark.parametrize("source", TORCH, ids=lambda source: type(source).__name__)
def test_torch_distributions_match_their_own_draws(source):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        draws = source.sample((20_000,)).flatten().double()
    ours = pickle.loads(pickle.dumps(as_distribution(source)))
    x = mapped(ours, (np.arange(20_000) + 0.5) / 20_000)
    assert stats.ks_2samp(x, draws, method="asymp").statistic < 0.015
    assert (x.diff() >= 0).all()
    assert ours._discrete == (len(draws.unique()) < 100)


def test_torch_distributions_are_right_in_the_tails():
    assert_quantiles(mapped(td.Normal(0, 1), dtype=torch.float32), special.ndtri, slack=1e-5)
    falling = transformed(td.Normal(0, 1), td.ExpTransform(), td.AffineTransform(0, -1))
    assert_quantiles(mapped(falling), lambda u: -np.exp(-special.ndtri(u)), slack=1e-5)
    x = mapped(mixture_of_normals()).numpy()
    np.testing.assert_allclose(special.ndtr(x) / 4 + special.ndtr(x - 8) * 0.75, U, rtol=1e-4)


def test_a_torch_distribution_is_copied():
    shift = torch.zeros((), dtype=torch.float64)
    ours = as_distribution(transformed(td.Normal(0, 1), td.AffineTransform(shift, 1)))
    shift += 5
    assert mapped(ours, np.array([0.5])).item() == pytest.approx(0, abs=1e-6)


class NoQuantiles(td.Distribution):
    def __init__(self):
        super().__init__(validate_args=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (NoQuantiles(), "no working icdf"),
        (td.Normal(torch.zeros(2), 1), r"shape \(2,\)"),
        (td.Dirichlet(torch.ones(3)), r"shape \(3,\)"),
        (transformed(td.Normal(0, 1), td.AbsTransform()), "not monotone"),
        (transformed(td.Normal(-4.5, 1), td.AbsTransform()), "not monotone"),
        (stats.norm([0, 1]), "arrays"),
        (stats.norm(0, -1), "rejects its parameters"),
        (stats.beta, r"beta\(a, b\)"),
        (stats.multivariate_normal([0, 0]), "not a distribution"),
        (stats.geom(1e-9), "spreads over more than"),
        (3.0, "Constant"),
        ("ab", "not a distribution"),
        ([1, 2, 3], "Categorical"),
        (Normal, "not a distribution"),
        ((1, 0), "Swap"),
        ((1, 1), r"Constant\(1.0\)"),
        ((0, INF), "finite"),
        (("0", "1"), "finite number"),
    ],
)
def test_unusable_factors_are_named(given, message):
    with pytest.raises(ValueError, match=f"Factor 'load'.*{message}"):
        Problem({"load": given})


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        (Uniform, (1, 0), r"Uniform\(low=1.0, high=0.0\)"),
        (Uniform, (-1e308, 1e308), "too wide"),
        (Normal, (math.nan, 1), "mean must be a finite"),
        (Normal, (0, 0), "std must be above 0"),
        (TruncatedNormal, (0, 1, math.nan, 1), "low must be a number"),
        (TruncatedNormal, (0, 1e15, 0, 1), "Use Uniform"),
        (LogUniform, (0, 1), "low must be above 0"),
        (Triangular, (2, 0.5, 4), "not a fraction"),
        (Beta, (1, -1), "beta must be above 0"),
        (Integer, (0, 2.5), "whole"),
        (Categorical, (["a", "a"],), "distinct"),
        (Categorical, ([1, 1],), "distinct"),
        (Categorical, ([1, 2], [0.5, 0.6]), "sum to 1"),
        (Categorical, ([1, 2], [1]), "needs 2"),
        (Empirical, ([],), "non-empty"),
        (Empirical, ([1, None],), "row 1"),
        (Empirical, (np.ma.masked_equal([1, -999], -999),), "row 1"),
        (Empirical, ([1j],), "real numbers"),
        (Constant, (INF,), "finite"),
    ],
)
def test_bad_parameters(family, arguments, message):
    with pytest.raises(ValueError, match=message):
        family(*arguments)


@pytest.mark.parametrize(
    ("factor", "shares"),
    [
        (Integer(0, 2), {0: 4, 1: 4, 2: 4}),
        (Categorical([5, -1, 2], [0.25, 0.75, 0]), {-1: 9, 5: 3}),
        (Empirical([3, 1, 1, 2]), {1: 6, 2: 3, 3: 3}),
        (Constant(2), {2: 12}),
    ],
)
def test_discrete_values_get_their_shares(factor, shares):
    values, counts = mapped(factor, (np.arange(12) + 0.5) / 12).unique(return_counts=True)
    assert dict(zip(values.tolist(), counts.tolist(), strict=True)) == shares
    assert mapped(factor, np.array([1e-300, 1 - 2.0**-53])).tolist() == [min(shares), max(shares)]


def test_distributions_are_values():
    foreign = [stats.t(3, 1, 2), stats.poisson(3), stats.poisson(3.001), GAPPED, GAPPED(1e-3)]
    distributions = OURS + [as_distribution(d) for d in foreign] + [Empirical(range(100_001))]
    assert len(set(distributions)) == len(distributions)
    for distribution in distributions:
        rebuilt = from_record(json.loads(json.dumps(distribution._record(), allow_nan=False)))
        assert rebuilt == distribution == pickle.loads(pickle.dumps(distribution))
        assert hash(rebuilt) == hash(distribution)
        assert rebuilt._support == distribution._support
        with pytest.raises(dataclasses.FrozenInstanceError):
            distribution.low = 0
    assert Uniform(np.int64(0), torch.tensor(1.0)) == Uniform(-0.0, 1)


def test_a_description_is_refused_for_sampling():
    with pytest.raises(ValueError, match=r"'load'.*only a description"):
        mapped(from_record(as_distribution(GAPPED)._record()))


@pytest.mark.parametrize("seed", range(3))
def test_mixed_problems_map_each_column_by_its_own_distribution(seed):
    rng = np.random.default_rng(seed)
    chosen = [OURS[i] for i in rng.integers(len(OURS), size=40)]
    u = rng.random((40, 7, 2)).T  # not contiguous
    problem = Problem({f"x{i}": d for i, d in enumerate(chosen)})
    x = QuantileMap(factors_of(problem), CPU, torch.float64)(torch.from_numpy(u.copy("K")))
    exact = np.stack([d._quantile(u[..., i]) for i, d in enumerate(chosen)], axis=-1)
    np.testing.assert_allclose(x, exact, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("factors", [OURS, *([d, d] for d in OURS[:4])])
def test_the_map_runs_on_the_meta_device(factors):
    problem, meta = Problem({f"x{i}": d for i, d in enumerate(factors)}), torch.device("meta")
    u = torch.empty(2, 5, len(problem), dtype=torch.float64, device=meta)
    with meta:  # nor may the default device leak into the work on the host
        x = QuantileMap(factors_of(problem), meta, torch.float32)(u)
    assert (x.shape, x.dtype, x.device) == (u.shape, torch.float32, meta)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_values_stay_strictly_inside_the_support(dtype):
    factors = [Uniform(0, 1), Uniform(-0.3, 0.1), Normal(0, 1), Beta(0.5, 0.5), Weibull(0.5, 1, 1)]
    u = torch.tensor([1e-300, 2.0**-31, 1 - 2.0**-31, 1 - 2.0**-53], dtype=torch.float64)
    for chosen in [factors, *([factor] for factor in factors)]:
        problem = Problem({f"x{i}": d for i, d in enumerate(chosen)})
        x = QuantileMap(factors_of(problem), CPU, dtype)(u[:, None].repeat(1, len(chosen)))
        low, high = torch.tensor([d._support for d in chosen], dtype=torch.float64).T
        assert x.dtype == dtype
        assert ((low < x.double()) & (x.double() < high)).all()


@pytest.mark.parametrize(
    ("factor", "dtype", "fault"),
    [
        (Uniform(1e9, 1e9 + 1), torch.float32, "fewer than 32"),
        (Normal(300, 1), torch.bfloat16, "fewer than 32"),
        (LogNormal(0, 20), torch.float32, "overflow"),
        (Constant(1e6), torch.float16, "overflow"),
        (LogUniform(1e-60, 1), torch.float32, "underflow"),
        (Constant(1e-60), torch.float32, "underflow"),
        (Integer(0, 2**24 + 1), torch.float32, "same number"),
        (Categorical([0, 1e9, 1e9 + 1]), torch.float32, "same number"),
        (Empirical(1e9 + np.arange(100)), torch.float32, "same number"),
    ],
)
def test_a_dtype_that_cannot_hold_a_factor_is_refused(factor, dtype, fault):
    problem = Problem({"fine": (0, 1), "load": factor})
    remedy = "dtype=torch.float64" if dtype == torch.float32 else "in float32"
    with pytest.raises(ValueError, match=f"'load'.*{fault}.*{remedy}"):
        QuantileMap(factors_of(problem), CPU, dtype)
    assert mapped(factor).isfinite().all()


def test_what_float32_can_hold_is_accepted():
    measurements = Empirical(np.random.default_rng(0).normal(100, 1, 50_000))
    for factor in [*OURS, measurements, Integer(0, 2**24), Uniform(1e6, 1e6 + 4), Constant(0)]:
        np.testing.assert_allclose(mapped(factor, dtype=torch.float32), mapped(factor), 2e-7, 1e-37)
