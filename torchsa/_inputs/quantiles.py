"""From points in the unit cube to factor values, on the device."""

import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa._inputs.base import Kernel, Recipe, naming
from torchsa._inputs.factors import Factors
from torchsa._inputs.precision import PROBES, require_precision
from torchsa._inputs.tables import probabilities_of, stack

_maps: dict[int, dict[tuple[torch.device, torch.dtype], "QuantileMap"]] = {}


class _Family(NamedTuple):
    kernel: Kernel
    columns: Tensor | None  # None for all of them
    arguments: list[Tensor]

    def to(self, device: torch.device) -> "_Family":
        columns = None if self.columns is None else self.columns.to(device)
        return _Family(self.kernel, columns, [tensor.to(device) for tensor in self.arguments])


class QuantileMap:
    """The quantile functions of all a problem's factors, ready on one device.

    Raises a ValueError if `dtype` cannot hold one of the factors.
    """

    def __init__(self, factors: Factors, device: torch.device, dtype: torch.dtype) -> None:
        self._dtype = dtype
        # Each distinct marginal is looked at once, since a field has one for millions of columns.
        firsts, kinds = _distinct(factors.marginals)
        marginals, recipes = [factors.marginals[column] for column in firsts], []
        for column, marginal in zip(firsts, marginals, strict=True):
            try:
                recipes.append(marginal.recipe())
            except ValueError:
                with naming(factors.names[column]):  # late, as it costs more than most recipes
                    raise
        location, scale, low, high, discrete = np.array(
            [
                (recipe.location, recipe.scale, *marginal.support, marginal.is_discrete)
                for recipe, marginal in zip(recipes, marginals, strict=True)
            ]
        ).T.copy()
        families = _families(recipes)
        probes = _standard_values(torch.from_numpy(PROBES.repeat(len(recipes), axis=1)), families)
        with np.errstate(all="ignore"):
            quantiles = location + scale * probes.numpy()
            require_precision(factors, firsts, dtype, quantiles, low, high, discrete)
        if len(firsts) < len(kinds):
            families = _families([recipes[kind] for kind in kinds])
            location, scale, low, high, discrete = (
                each[kinds] for each in (location, scale, low, high, discrete)
            )

        self._families = [family.to(device) for family in families]
        self._are_normal = all(recipe.kernel is torch.special.ndtri for recipe in recipes)
        self._location, self._scale = _shared(location, scale, torch.float64, device)
        above = np.where(discrete, -math.inf, _just_above(np.array([low, -high]), dtype))
        self._low, self._high = _shared(above[0], -above[1], dtype, device)

    def __call__(self, u: Tensor) -> Tensor:
        """Map float64 `u` of shape [..., k], strictly inside (0, 1). It may be overwritten."""
        if u.ndim == 3 and u.stride(0) < u.stride(1):  # gathers are faster in memory order
            return self(u.transpose(0, 1)).transpose(0, 1)
        return self._placed(_standard_values(u, self._families))

    def of_scores(self, z: Tensor) -> Tensor:
        """Map float64 normal scores `[..., k]`, which may be overwritten."""
        return self._placed(z) if self._are_normal else self(probabilities_of(z))

    def _placed(self, x: Tensor) -> Tensor:
        if isinstance(self._scale, Tensor):
            torch.addcmul(self._location, x, self._scale, out=x)
        else:
            if self._scale != 1:
                x.mul_(self._scale)
            if self._location != 0:
                x.add_(self._location)
        return x.to(self._dtype).clamp_(self._low, self._high)


def quantile_map(factors: Factors, device: torch.device, dtype: torch.dtype) -> QuantileMap:
    """The factors' map. It is made once, and kept for as long as they are."""
    if id(factors) not in _maps:
        _maps[id(factors)] = {}
        weakref.finalize(factors, _maps.pop, id(factors))
    maps = _maps[id(factors)]
    if (device, dtype) not in maps:
        maps[device, dtype] = QuantileMap(factors, device, dtype)
    return maps[device, dtype]


def _distinct(items: Sequence[object]) -> tuple[list[int], np.ndarray]:
    """Where each distinct object first stands, and which of them stands at each place."""
    numbers: dict[int, int] = {}
    kinds = np.array([numbers.setdefault(id(item), len(numbers)) for item in items])
    return np.unique(kinds, return_index=True)[1].tolist(), kinds


def _families(recipes: Sequence[Recipe]) -> list[_Family]:
    columns_of: dict[Kernel, list[int]] = {}
    for column, recipe in enumerate(recipes):
        if recipe.kernel:
            columns_of.setdefault(recipe.kernel, []).append(column)
    families = []
    for kernel, columns in columns_of.items():
        tables = [table for column in columns if (table := recipes[column].table)]
        parameters = np.array([recipes[column].parameters for column in columns]).T.copy()
        arguments = list(map(torch.from_numpy, stack(tables) if tables else parameters))
        index = None if len(columns) == len(recipes) else torch.from_numpy(np.array(columns))
        families.append(_Family(kernel, index, arguments))
    return families


def _standard_values(u: Tensor, families: Sequence[_Family]) -> Tensor:
    """The factors before location and scale. Uniform and constant columns are left alone."""
    for kernel, columns, arguments in families:
        if columns is None:
            return kernel(u, *arguments)
        index = columns.expand(*u.shape[:-1], -1)
        u.scatter_(-1, index, kernel(u.gather(-1, index), *arguments))
    return u


def _just_above(bounds: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """The least values of `dtype` that exceed the bounds."""
    nearest = torch.from_numpy(bounds).to(dtype)
    rounded = nearest.double().numpy()
    towards = torch.from_numpy(np.where(rounded > bounds, rounded, math.inf)).to(dtype)
    return nearest.nextafter(towards).double().numpy()


def _shared(
    first: np.ndarray, second: np.ndarray, dtype: torch.dtype, device: torch.device
) -> tuple[Any, Any]:
    """Two numbers if all columns agree, since that is faster than broadcasting; else tensors."""
    if not np.count_nonzero((first != first[0]) | (second != second[0])):
        return float(first[0]), float(second[0])
    return torch.from_numpy(first).to(device, dtype), torch.from_numpy(second).to(device, dtype)
