"""Chosen sets of groups: the extra rows they need, and their pure interactions."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import require_fits, suggestion
from torchsa._inputs.factors import Factors

MAX_SETS = 2**14


class Subsets:
    """Adds a mixed row to the block for each set of two or more groups whose index is needed."""

    def __init__(
        self, factors: Factors, subsets: Iterable[Iterable[str]], interactions: bool
    ) -> None:
        self._chosen = _parsed(factors, subsets)
        self.members = [[factors.group_names[group] for group in chosen] for chosen in self._chosen]
        groups = len(factors.group_names)
        self._place: dict[tuple[int, ...], int] = {(group,): group for group in range(groups)}
        for chosen in self._chosen:
            for subset in _parts_of(chosen) if interactions else [chosen]:
                self._place.setdefault(subset, len(self._place))
                if len(self._place) - groups > MAX_SETS:
                    raise ValueError(
                        f"These subsets need over {MAX_SETS:,} more runs per block: the pure "
                        "interaction of m groups takes 2^m. Pass interactions=False to get only "
                        "closed and total indices, at one run per subset."
                    )
        extra = list(self._place)[groups:]
        require_fits("The subsets' masks", len(extra) * len(factors), "Choose fewer subsets.")
        self.masks = np.zeros((len(extra), groups), dtype=bool)
        for mask, subset in zip(self.masks, extra, strict=True):
            mask[list(subset)] = True

    def select(self, indices: Tensor) -> Tensor:
        """The chosen sets' entries of `[draws, all sets, outputs]`."""
        return indices[:, [self._place[chosen] for chosen in self._chosen]]

    def interactions(self, closed: Tensor) -> Tensor:
        """Pure interactions from closed indices, by inclusion and exclusion."""
        interactions = []
        for chosen in self._chosen:
            parts = list(_parts_of(chosen))
            signs = closed.new_tensor([(-1) ** (len(chosen) - len(part)) for part in parts])
            interactions.append(signs @ closed[:, [self._place[part] for part in parts]])
        return torch.stack(interactions, 1)


def _parts_of(groups: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    for size in range(1, len(groups) + 1):
        yield from itertools.combinations(groups, size)


def _parsed(factors: Factors, subsets: Iterable[Iterable[str]]) -> Sequence[tuple[int, ...]]:
    listed = list(subsets) if isinstance(subsets, Iterable) else []
    if not listed or not all(
        isinstance(subset, Collection) and not isinstance(subset, str) and len(subset)
        for subset in listed
    ):
        raise ValueError("subsets must be a list of lists of names, such as [['x1', 'x3']].")
    number = {name: group for group, name in enumerate(factors.group_names)}
    for name in itertools.chain.from_iterable(listed):
        if name in number:
            continue
        if name in factors.names:
            group = factors.group_names[factors.group_of[factors.names.index(name)]]
            raise ValueError(
                f"Factor {name!r} moves only with its group: put {group!r} in the subset."
            )
        raise ValueError(
            f"subsets names {name!r}, which is no factor or group." + suggestion(name, number)
        )
    return [tuple(sorted({number[name] for name in subset})) for subset in listed]
