"""The scalar objects of `torch.distributions` as our distributions."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import distributions as td

from torchsa._inputs import continuous as c
from torchsa._inputs.base import Distribution, Marginal, as_float, as_floats
from torchsa._inputs.discrete import Categorical
from torchsa._inputs.foreign import MAX_STEPS, RECORDED_LEVELS, Foreign
from torchsa._inputs.from_scipy import from_scipy
from torchsa._inputs.inversion import ArrayFunction, invert_cdf, invert_density
from torchsa._inputs.tables import REACH
from torchsa._inputs.torch_objects import call_on_array, chain, float64_copy

REMEDY = "Use a SciPy distribution, or Empirical(samples) with samples drawn from it."


def _scipy(name: str, *arguments: Any) -> Any:
    from scipy import stats

    return from_scipy(getattr(stats, name)(*map(as_float, arguments)))


# Many of these have no icdf, and the rest lose digits in the tails.
KNOWN: dict[str, Callable[[Any], Distribution]] = {
    "Uniform": lambda d: c.Uniform(d.low, d.high),
    "Normal": lambda d: c.Normal(d.loc, d.scale),
    "LogNormal": lambda d: c.LogNormal(d.loc, d.scale),
    "HalfNormal": lambda d: c.TruncatedNormal(0, d.scale, 0, math.inf),
    "Beta": lambda d: c.Beta(d.concentration1, d.concentration0),
    "Gamma": lambda d: c.Gamma(d.concentration, 1 / d.rate),
    "Chi2": lambda d: c.Gamma(d.concentration, 1 / d.rate),
    "Exponential": lambda d: c.Weibull(1, 1 / d.rate),
    "Weibull": lambda d: c.Weibull(d.concentration, d.scale),
    "Cauchy": lambda d: _scipy("cauchy", d.loc, d.scale),
    "HalfCauchy": lambda d: _scipy("halfcauchy", 0, d.scale),
    "Laplace": lambda d: _scipy("laplace", d.loc, d.scale),
    "Gumbel": lambda d: _scipy("gumbel_r", d.loc, d.scale),
    "Pareto": lambda d: _scipy("pareto", d.alpha, 0, d.scale),
    "GeneralizedPareto": lambda d: _scipy("genpareto", d.concentration, d.loc, d.scale),
    "StudentT": lambda d: _scipy("t", d.df, d.loc, d.scale),
    "FisherSnedecor": lambda d: _scipy("f", d.df1, d.df2),
    "InverseGamma": lambda d: _scipy("invgamma", d.concentration, 0, d.rate),
    "LogitRelaxedBernoulli": lambda d: _scipy(
        "logistic", d.logits / d.temperature, 1 / d.temperature
    ),
    "VonMises": lambda d: Foreign("VonMises", partial(_von_mises, d), (-math.pi, math.pi)),
    "Bernoulli": lambda d: Categorical([0, 1], [1 - d.probs.item(), d.probs.item()]),
    "Categorical": lambda d: Categorical(range(d.probs.numel()), d.probs.flatten()),
    "Binomial": lambda d: _scipy("binom", d.total_count, d.probs),
    "Poisson": lambda d: _scipy("poisson", d.rate),
    "Geometric": lambda d: _scipy("geom", d.probs, -1),
    "NegativeBinomial": lambda d: _scipy("nbinom", d.total_count, 1 - d.probs),
}


def from_torch(source: td.Distribution) -> Distribution:
    """Our distribution for torch's. It keeps a copy, so later training does not change it."""
    name = type(source).__name__
    if source.batch_shape.numel() != 1 or source.event_shape:
        shape = tuple(source.batch_shape + source.event_shape)
        raise ValueError(f"{name} draws values of shape {shape}. A factor is one number.")
    source = float64_copy(source)
    if name in KNOWN and type(source).__module__.startswith("torch.distributions"):
        return KNOWN[name](source)
    if isinstance(source, td.TransformedDistribution):
        return _transformed(name, Marginal(from_torch(source.base_dist)), source.transforms)
    try:
        support = getattr(source.support, "base_constraint", source.support)
    except NotImplementedError:
        support = td.constraints.real
    low = float(np.min(as_floats(getattr(support, "lower_bound", -math.inf))))
    high = float(np.max(as_floats(getattr(support, "upper_bound", math.inf))))
    with contextlib.suppress(NotImplementedError):
        if support.is_discrete:
            return _listed(source, max(low, 0), high)
        return _continuous(source, low, high)
    raise ValueError(f"{name} has no working icdf, cdf or density to give quantiles. {REMEDY}")


def _listed(source: td.Distribution, low: float, high: float) -> Distribution:
    if source.has_enumerate_support:
        values = as_floats(source.enumerate_support()).ravel()
        return Categorical(values, _density(source, values))
    count = 64
    while count <= MAX_STEPS:
        values = np.arange(low, min(low + count, high + 1))
        weights = np.nan_to_num(_density(source, values))
        if weights.sum() > 1 - 1e-6 and (values[-1] == high or weights[count // 2 :].sum() < 1e-9):
            return Categorical(values, weights)
        count *= 4
    raise NotImplementedError


def _continuous(source: td.Distribution, low: float, high: float) -> Distribution:
    """Take quantiles from the first of icdf, cdf and density that works."""
    cdf, pdf = partial(call_on_array, source.cdf), partial(_density, source)
    mean, variance = partial(_moment, source, "mean"), partial(_moment, source, "variance")
    centre = np.clip(np.nan_to_num(as_float(mean())), low, high)
    routes: list[Callable[[], ArrayFunction]] = [
        lambda: partial(call_on_array, source.icdf),
        lambda: partial(invert_cdf, cdf, low, high),
        lambda: invert_density(pdf, low, high, centre),
    ]
    for route in routes:
        with contextlib.suppress(NotImplementedError, ValueError):
            result = Foreign(type(source).__name__, route(), (low, high), mean, variance)
            if _agrees(cdf, result.landmarks):
                return result
    raise NotImplementedError


def _agrees(cdf: ArrayFunction, quantiles: np.ndarray) -> bool:
    try:
        return np.allclose(cdf(quantiles), RECORDED_LEVELS, rtol=0, atol=1e-4)
    except NotImplementedError:
        return True


def _transformed(name: str, base: Marginal, transforms: list[td.Transform]) -> Distribution:
    # The icdf of a TransformedDistribution is wrong when the transforms are decreasing.
    forward = chain(transforms)
    if base.is_discrete:
        if base.listed_values is None:
            raise ValueError(f"{name} has a base that cannot be listed. {REMEDY}")
        values, weights = base.weighted_values()
        values, place = np.unique(forward(values), return_inverse=True)
        return Categorical(values, np.bincount(place, weights) / weights.sum())
    x = forward(base.quantile(1 / (1 + np.exp(np.linspace(REACH, -REACH, 221)))))
    rising = bool((x[1:] > x[:-1]).any())
    if rising and (x[1:] < x[:-1]).any():
        raise ValueError(f"the transforms of {name} are not monotone on its base. {REMEDY}")
    low, high = forward(np.array(base.support if rising else base.support[::-1]))
    bounds = low if low <= x.min() else -math.inf, high if high >= x.max() else math.inf
    return Foreign(name, partial(_through, forward, base, rising), bounds)


def _through(forward: ArrayFunction, base: Marginal, rising: bool, u: np.ndarray) -> Any:
    return forward(base.quantile(u if rising else 1 - u))


def _von_mises(source: Any, u: np.ndarray) -> np.ndarray:
    """Torch wraps its draws into [-π, π]; SciPy's cdf keeps counting turns."""
    from scipy.stats import vonmises

    cdf = vonmises(source.concentration.item(), source.loc.item()).cdf
    return invert_cdf(cdf, -math.pi, math.pi, u + cdf(-math.pi))


def _density(source: td.Distribution, x: np.ndarray) -> np.ndarray:
    return np.exp(call_on_array(source.log_prob, x))


def _moment(source: td.Distribution, name: str) -> Any:
    try:
        return getattr(source, name)
    except NotImplementedError:
        return math.nan
