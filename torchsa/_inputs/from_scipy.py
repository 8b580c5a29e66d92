"""SciPy's distributions, frozen or new style, as ours."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsa._inputs import continuous as c
from torchsa._inputs.base import Distribution, Marginal, Recipe, as_float
from torchsa._inputs.discrete import Categorical, Integer
from torchsa._inputs.foreign import Foreign, Lattice
from torchsa._inputs.inversion import ArrayFunction, invert_cdf, invert_density
from torchsa._inputs.tables import read_cubics

# From loc, scale and the shapes. None where our family has no such member.
NATIVE: dict[str, Callable[..., Distribution | None]] = {
    "uniform": lambda at, s: c.Uniform(at, at + s),
    "norm": c.Normal,
    "truncnorm": lambda at, s, a, b: c.TruncatedNormal(at, s, at + a * s, at + b * s),
    "lognorm": lambda at, s, sigma: None if at else c.LogNormal(math.log(s), sigma),
    "loguniform": lambda at, s, a, b: None if at else c.LogUniform(a * s, b * s),
    "triang": lambda at, s, peak: c.Triangular(at, at + peak * s, at + s),
    "beta": lambda at, s, a, b: c.Beta(a, b, at, at + s),
    "gamma": lambda at, s, a: None if at else c.Gamma(a, s),
    "expon": lambda at, s: c.Weibull(1, s, at),
    "weibull_min": lambda at, s, shape: c.Weibull(shape, s, at),
    "randint": lambda at, s, a, b: (
        Integer(at + a, at + b - 1) if b - a > 1 and not at % 1 else None
    ),
}


@dataclass(frozen=True, eq=False, repr=False)
class Scipy(Distribution):
    """A continuous family of `scipy.stats` by name, which a record can rebuild."""

    name: str
    shapes: tuple[float, ...]
    location: float
    scale: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "shapes", tuple(map(float, self.shapes)))
        _standard(self.name, self.shapes)

    @property
    def _support(self) -> tuple[float, float]:
        low, high = _standard(self.name, self.shapes).support
        return self.location + self.scale * low, self.location + self.scale * high

    def _recipe(self) -> Recipe:
        table = _standard(self.name, self.shapes).recipe().table
        return Recipe(self.location, self.scale, read_cubics, table=table)

    def _quantile(self, u: np.ndarray) -> np.ndarray:
        return self.location + self.scale * _standard(self.name, self.shapes).quantile(u)

    def _moments(self) -> tuple[float, float]:
        mean, variance = _standard(self.name, self.shapes).moments()
        return self.location + self.scale * mean, self.scale**2 * variance

    def __repr__(self) -> str:
        return _label(self.name, *self.shapes, f"loc={self.location}", f"scale={self.scale}")


@functools.lru_cache(maxsize=256)
def _standard(name: str, shapes: tuple[float, ...]) -> Marginal:
    from scipy import stats

    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"scipy.stats has no continuous distribution named {name!r}.")
    frozen = family(*shapes)
    return Marginal(Foreign(name, _quick_ppf(frozen), frozen.support(), frozen.mean, frozen.var))


def _quick_ppf(frozen: Any) -> ArrayFunction:
    """Avoid SciPy's fallback, which solves for one point at a time and can take minutes."""
    from scipy.stats import rv_continuous

    family, (low, high) = type(frozen.dist), frozen.support()
    if family._ppf is not rv_continuous._ppf:
        return frozen.ppf
    if family._cdf is not rv_continuous._cdf:
        return functools.partial(invert_cdf, frozen.cdf, low, high)
    with contextlib.suppress(ValueError):
        return invert_density(frozen.pdf, low, high, frozen.median())
    return frozen.ppf


def from_scipy(source: Any) -> Distribution | None:
    """Our distribution for SciPy's, or None if `source` is not one of SciPy's."""
    from scipy import stats

    families = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(source, families):
        if source.numargs and not hasattr(source, "xk"):
            raise ValueError(
                f"give the distribution its parameters: {source.name}({source.shapes})."
            )
        source = source()
    if isinstance(getattr(source, "dist", None), families):
        return _from_frozen(source)
    if isinstance(source, type) or not (hasattr(source, "icdf") and hasattr(source, "ccdf")):
        return None
    bounds, label = _checked_support(source), " ".join(str(source).split())
    if isinstance(source, stats.Normal):
        return c.Normal(source.mu, source.sigma)
    if isinstance(source, stats.Uniform):
        return c.Uniform(*bounds)
    if any(base.__name__ == "DiscreteDistribution" for base in type(source).__mro__):
        return Lattice(label, source)
    return Foreign(label, source.icdf, bounds, source.mean, source.variance)


def _from_frozen(frozen: Any) -> Distribution:
    from scipy import stats

    family, bounds = frozen.dist, _checked_support(frozen)
    if hasattr(family, "xk"):
        return Categorical(family.xk + (bounds[0] - family.xk.min()), family.pk)
    names = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*names, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    location, scale = as_float(given.get("loc", 0)), as_float(given.get("scale", 1))
    shapes = tuple(as_float(given.get(name)) for name in names)
    stock: Any = getattr(stats, str(family.name), None)
    is_stock = type(stock) is type(family) and (stock.a, stock.b) == (family.a, family.b)
    if is_stock and family.name in NATIVE:
        native = NATIVE[family.name](location, scale, *shapes)
        if native:
            return native
    label = _label(family.name, *frozen.args, *(f"{k}={v}" for k, v in frozen.kwds.items()))
    if isinstance(family, stats.rv_discrete):
        return Lattice(label, frozen)
    if is_stock:
        return Scipy(family.name, shapes, location, scale)
    return Foreign(type(family).__name__, _quick_ppf(frozen), bounds, frozen.mean, frozen.var)


def _checked_support(source: Any) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = source.support()
    if np.size(low) != 1 or np.size(high) != 1:
        raise ValueError("its parameters are arrays. Give each factor its own distribution.")
    if not low <= high:
        raise ValueError("SciPy rejects its parameters. Check them; a scale must be above 0.")
    return as_float(low), as_float(high)


def _label(name: str, *arguments: Any) -> str:
    return f"{name}({', '.join(map(str, arguments))})"
