"""The continuous families."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsa._inputs.base import Distribution, Marginal, Recipe
from torchsa._inputs.tables import Table, cubic_table, read_cubics


@functools.lru_cache(maxsize=256)
def shared_table(standard: Distribution) -> Table:
    """One table for all the factors that differ from `standard` only in location and scale."""
    return cubic_table(Marginal(standard).quantile)


@dataclass(frozen=True, eq=False)
class Uniform(Distribution):
    """Every value between `low` and `high` is equally likely.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"length": sa.Uniform(2, 3)})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        2.5
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._read_numbers()

    @property
    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _recipe(self) -> Recipe:
        return Recipe(self.low, self.high - self.low)

    def _moments(self) -> tuple[float, float]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12


@dataclass(frozen=True, eq=False)
class Normal(Distribution):
    """The normal distribution with this `mean` and standard deviation `std`.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"load": sa.Normal(10, 2)})
        >>> spread = sa.output_distribution(lambda x: x[:, 0], problem, levels=[0.16, 0.84], seed=0)
        >>> spread.quantiles.numpy().round(1)
        array([ 8., 12.])
    """

    mean: float
    std: float

    def __post_init__(self) -> None:
        self._read_numbers(positive=("std",))

    @property
    def _support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _recipe(self) -> Recipe:
        return Recipe(self.mean, self.std, torch.special.ndtri)

    def _moments(self) -> tuple[float, float]:
        return self.mean, self.std**2


@dataclass(frozen=True, eq=False)
class TruncatedNormal(Distribution):
    """`Normal(mean, std)` kept between `low` and `high`, either of which may be infinite.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"depth": sa.TruncatedNormal(0, 1, low=0, high=float("inf"))})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        0.8
    """

    mean: float
    std: float
    low: float
    high: float

    def __post_init__(self) -> None:
        self._read_numbers(positive=("std",), unbounded=True)
        a, b = self._standard_bounds()
        if not b - a > 1e-9:
            raise self._error("the range is too small a part of std to resolve. Use Uniform.")
        if max(a, -b) > 1e4:
            raise self._error("the range is over 10,000 std from the mean. Check the values.")

    def _standard_bounds(self) -> tuple[float, float]:
        return (self.low - self.mean) / self.std, (self.high - self.mean) / self.std

    @property
    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _recipe(self) -> Recipe:
        a, b = self._standard_bounds()
        if max(a, -b) > 30:  # the normal's tail is about to underflow
            table = shared_table(TruncatedNormal(0, 1, a, b))
            return Recipe(self.mean, self.std, read_cubics, table=table)
        below, above = _normal_tail(-a), _normal_tail(b)
        inside = _normal_tail(a) - above if a > 0 else _normal_tail(-b) - below
        return Recipe(self.mean, self.std, _truncated_normal, (below, inside, above))

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr, ndtri_exp

        a, b = self._standard_bounds()
        lower = np.logaddexp(log_ndtr(a) + np.log1p(-u), log_ndtr(b) + np.log(u))
        upper = np.logaddexp(log_ndtr(-a) + np.log1p(-u), log_ndtr(-b) + np.log(u))
        z = np.where(lower < upper, 1, -1) * ndtri_exp(np.minimum(lower, upper))
        return np.clip(self.mean + self.std * z, self.low, self.high)

    def _moments(self) -> tuple[float, float]:
        # The closed form cancels badly in far tails and on short ranges.
        t = np.linspace(-30, 30, 241)
        x, weights = self._quantile(1 / (1 + np.exp(-t))), np.cosh(t / 2) ** -2
        mean = np.average(x, weights=weights)
        return float(mean), float(np.average((x - mean) ** 2, weights=weights))


def _normal_tail(z: float) -> float:
    return math.erfc(z / math.sqrt(2)) / 2


def _truncated_normal(u: Tensor, below: Tensor, inside: Tensor, above: Tensor) -> Tensor:
    lower, upper = below + u * inside, above + (1 - u) * inside
    return torch.special.ndtri(torch.minimum(lower, upper)).copysign_(lower - upper)


@dataclass(frozen=True, eq=False)
class LogNormal(Distribution):
    """A positive x for which ln x is `Normal(mu, sigma)`.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"rate": sa.LogNormal(mu=0, sigma=1)})
        >>> spread = sa.output_distribution(lambda x: x[:, 0], problem, levels=[0.5, 0.84], seed=0)
        >>> spread.quantiles.numpy().round(1)
        array([1. , 2.7])
    """

    mu: float
    sigma: float

    def __post_init__(self) -> None:
        self._read_numbers(positive=("sigma",))

    @property
    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _recipe(self) -> Recipe:
        return Recipe(kernel=_log_normal, parameters=(self.mu, self.sigma))

    def _moments(self) -> tuple[float, float]:
        mean = math.exp(self.mu + self.sigma**2 / 2)
        return mean, mean**2 * math.expm1(self.sigma**2)


def _log_normal(u: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    return torch.special.ndtri(u).mul_(sigma).add_(mu).exp_()


@dataclass(frozen=True, eq=False)
class LogUniform(Distribution):
    """An x between the positive bounds `low` and `high` for which ln x is uniform.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"rate": sa.LogUniform(0.1, 10)})
        >>> spread = sa.output_distribution(lambda x: x[:, 0], problem, levels=[0.25, 0.5], seed=0)
        >>> spread.quantiles.numpy().round(1)
        array([0.3, 1. ])
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        self._read_numbers(positive=("low", "high"))

    @property
    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _recipe(self) -> Recipe:
        start = math.log(self.low)
        return Recipe(kernel=_log_uniform, parameters=(start, math.log(self.high) - start))

    def _moments(self) -> tuple[float, float]:
        mean = (self.high - self.low) / math.log1p((self.high - self.low) / self.low)
        return mean, mean * ((self.low + self.high) / 2 - mean)


def _log_uniform(u: Tensor, start: Tensor, span: Tensor) -> Tensor:
    return u.mul_(span).add_(start).exp_()


@dataclass(frozen=True, eq=False)
class Triangular(Distribution):
    """A density that rises from `low` to its peak at the value `mode`, and falls to `high`.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"cost": sa.Triangular(low=1, mode=2, high=6)})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        3.0
    """

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        self._read_numbers()
        if not self.low <= self.mode <= self.high:
            raise self._error("mode must lie between low and high: it is a value, not a fraction.")

    @property
    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _recipe(self) -> Recipe:
        width = self.high - self.low
        return Recipe(self.low, width, _triangular, ((self.mode - self.low) / width,))

    def _moments(self) -> tuple[float, float]:
        rise, fall = self.mode - self.low, self.high - self.mode
        return (self.low + self.mode + self.high) / 3, (rise**2 + rise * fall + fall**2) / 18


def _triangular(u: Tensor, peak: Tensor) -> Tensor:
    return torch.where(u < peak, (u * peak).sqrt(), 1 - ((1 - u) * (1 - peak)).sqrt())


@dataclass(frozen=True, eq=False)
class Beta(Distribution):
    """The beta distribution with shapes `alpha` and `beta`, stretched from `low` to `high`.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"share": sa.Beta(2, 6)})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        0.25
    """

    alpha: float
    beta: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        self._read_numbers(positive=("alpha", "beta"))

    @property
    def _support(self) -> tuple[float, float]:
        return self.low, self.high

    def _recipe(self) -> Recipe:
        table = shared_table(Beta(self.alpha, self.beta))
        return Recipe(self.low, self.high - self.low, read_cubics, table=table)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        from scipy.special import betaincinv

        return self.low + (self.high - self.low) * betaincinv(self.alpha, self.beta, u)

    def _moments(self) -> tuple[float, float]:
        total, width = self.alpha + self.beta, self.high - self.low
        variance = self.alpha * self.beta / (total**2 * (total + 1))
        return self.low + width * self.alpha / total, width**2 * variance


@dataclass(frozen=True, eq=False)
class Gamma(Distribution):
    """The gamma distribution with this `shape` and `scale` (one over the rate).

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"wait": sa.Gamma(shape=3, scale=0.5)})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        1.5
    """

    shape: float
    scale: float = 1.0

    def __post_init__(self) -> None:
        self._read_numbers(positive=("shape", "scale"))

    @property
    def _support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _recipe(self) -> Recipe:
        return Recipe(0.0, self.scale, read_cubics, table=shared_table(Gamma(self.shape)))

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        from scipy.special import gammaincinv

        return self.scale * gammaincinv(self.shape, u)

    def _moments(self) -> tuple[float, float]:
        return self.shape * self.scale, self.shape * self.scale**2


@dataclass(frozen=True, eq=False)
class Weibull(Distribution):
    """The Weibull distribution with this `shape` and `scale`, starting at `location`.

    Examples:
        >>> import torchsa as sa
        >>> problem = sa.Problem({"life": sa.Weibull(shape=2, scale=1)})
        >>> round(sa.output_distribution(lambda x: x[:, 0], problem, seed=0).mean.item(), 2)
        0.89
    """

    shape: float
    scale: float = 1.0
    location: float = 0.0

    def __post_init__(self) -> None:
        self._read_numbers(positive=("shape", "scale"))

    @property
    def _support(self) -> tuple[float, float]:
        return self.location, math.inf

    def _recipe(self) -> Recipe:
        return Recipe(self.location, self.scale, _weibull, (1 / self.shape,))

    def _moments(self) -> tuple[float, float]:
        first, second = math.gamma(1 + 1 / self.shape), math.gamma(1 + 2 / self.shape)
        return self.location + self.scale * first, self.scale**2 * (second - first**2)


def _weibull(u: Tensor, power: Tensor) -> Tensor:
    return u.neg_().log1p_().neg_().pow_(power)
