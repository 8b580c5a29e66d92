"""The scalar objects of `torch.distributions` as our distributions."""

import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import distributions as td

from torchsa._inputs import continuous as c
from torchsa._inputs.base import Distribution, as_float, as_floats
from torchsa._inputs.discrete import Categorical, Stepped
from torchsa._inputs.foreign import RECORDED_LEVELS, Foreign
from torchsa._inputs.from_scipy import from_scipy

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
    source = _float64_copy(source)
    if name in KNOWN and type(source).__module__.startswith("torch.distributions"):
        return KNOWN[name](source)
    if isinstance(source, td.TransformedDistribution):
        return _transformed(name, from_torch(source.base_dist), source.transforms)
    moments = partial(_moment, source, "mean"), partial(_moment, source, "variance")
    try:
        support = getattr(source.support, "base_constraint", source.support)
    except NotImplementedError:
        support = td.constraints.real
    if support.is_discrete:
        if not source.has_enumerate_support:
            raise ValueError(f"{name} is discrete and cannot list its values. {REMEDY}")
        values = source.enumerate_support()
        return Categorical(values.flatten(), source.log_prob(values).exp().flatten())
    low = float(np.min(as_floats(getattr(support, "lower_bound", -math.inf))))
    high = float(np.max(as_floats(getattr(support, "upper_bound", math.inf))))
    cdf = partial(_call, source.cdf)
    for quantile in partial(_call, source.icdf), partial(_invert, cdf, low, high):
        try:
            result = Foreign(name, quantile, (low, high), *moments)
            if _agrees(cdf, result._landmarks):
                return result
        except (NotImplementedError, ValueError):
            continue
    raise ValueError(f"{name} has no working icdf or cdf, so it has no quantiles. {REMEDY}")


def _agrees(cdf: Callable[[np.ndarray], np.ndarray], quantiles: np.ndarray) -> bool:
    try:
        return np.allclose(cdf(quantiles), RECORDED_LEVELS, rtol=0, atol=1e-4)
    except NotImplementedError:
        return True


def _transformed(name: str, base: Distribution, transforms: list[td.Transform]) -> Distribution:
    # The icdf of a TransformedDistribution is wrong when the transforms are decreasing.
    forward = partial(_call, td.ComposeTransform(transforms))
    if base._discrete:
        if not isinstance(base, Stepped):
            raise ValueError(f"{name} has a base that cannot be listed. {REMEDY}")
        values, weights = base._weighted_values()
        values, place = np.unique(forward(values), return_inverse=True)
        return Categorical(values, np.bincount(place, weights) / weights.sum())
    steps = np.diff(forward(base._quantile(RECORDED_LEVELS)))
    if not ((steps >= 0).all() or (steps <= 0).all()):
        raise ValueError(f"the transforms of {name} are not monotone on its base. {REMEDY}")
    rising = bool(steps.sum() > 0)
    ends = forward(np.array(base._support if rising else base._support[::-1]))
    low, high = np.where(np.isnan(ends), [-math.inf, math.inf], ends)
    return Foreign(name, partial(_through, forward, base, rising), (low, high))


def _through(forward: Callable[..., Any], base: Distribution, rising: bool, u: np.ndarray) -> Any:
    return forward(base._quantile(u if rising else 1 - u))


def _von_mises(source: Any, u: np.ndarray) -> np.ndarray:
    """Torch wraps its draws into [-π, π]; SciPy's cdf keeps counting turns."""
    from scipy.stats import vonmises

    cdf = vonmises(source.concentration.item(), source.loc.item()).cdf
    return _invert(cdf, -math.pi, math.pi, u + cdf(-math.pi))


def _invert(cdf: Callable[..., np.ndarray], low: float, high: float, u: np.ndarray) -> np.ndarray:
    """Bisect over the floats in their order, so 64 steps find a quantile of any size."""

    def flip(bits: np.ndarray) -> np.ndarray:  # between a float's bits and its rank
        return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

    ends = flip(np.clip([low, high], -1e300, 1e300).view(np.int64))
    below, above = np.full(u.shape, ends[0]), np.full(u.shape, ends[1])
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        short = cdf(flip(middle).view(np.float64)) < u
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    return flip(above).view(np.float64)


def _call(method: Callable[[torch.Tensor], torch.Tensor], x: np.ndarray) -> np.ndarray:
    return as_floats(method(torch.from_numpy(np.array(x, dtype=np.float64)))).reshape(x.shape)


def _moment(source: td.Distribution, name: str) -> Any:
    try:
        return getattr(source, name)
    except NotImplementedError:
        return math.nan


def _float64_copy(item: Any) -> Any:
    """A copy with every tensor detached, in float64, on the host, and with no argument checks."""
    if isinstance(item, torch.Tensor):
        return (
            item.detach()
            .cpu()
            .to(torch.float64 if item.is_floating_point() else item.dtype, copy=True)
        )
    if type(item) in (list, tuple):
        return type(item)(map(_float64_copy, item))
    if isinstance(item, weakref.ref):  # a transform's cached inverse
        return None
    if not isinstance(item, td.Distribution | td.Transform):
        return item
    copy = object.__new__(type(item))
    vars(copy).update({name: _float64_copy(value) for name, value in vars(item).items()})
    vars(copy)["_validate_args"] = False
    return copy
