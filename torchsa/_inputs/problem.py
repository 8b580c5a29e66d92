"""The problem: named factors, their distributions and their groups."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from functools import cached_property
from itertools import islice
from types import MappingProxyType
from typing import Any

from torchsa._checks import MAX_FACTORS, listing, suggestion, whole_number
from torchsa._inputs.base import Distribution, as_float, naming
from torchsa._inputs.data import marginals
from torchsa._inputs.distributions import Constant, Uniform, as_distribution, from_record


class Problem:
    """Independent factors, in the order of the model's columns. Immutable.

    Args:
        factors: A mapping from name to distribution, or (name, distribution) pairs. A
            distribution is one of torchsa's, a (low, high) pair, or one from SciPy or torch.
        groups: A mapping from a group's name to the names of its factors. Indices are then
            per group, and an ungrouped factor is its own group.
    """

    def __init__(
        self,
        factors: Mapping[str, Any] | Iterable[tuple[str, Any]],
        groups: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        pairs = _named_pairs(factors)
        self._names = tuple(str(name) for name, _ in pairs)
        self._column_of = {name: column for column, name in enumerate(self._names)}
        if len(self._column_of) < len(pairs):
            repeated = (name for name, count in Counter(self._names).items() if count > 1)
            raise ValueError(f"More than one factor is named {listing(repeated)}. Rename them.")
        converted: dict[int, Distribution] = {}  # factors often share one object
        for name, given in pairs:
            if id(given) not in converted:
                with naming(name):
                    converted[id(given)] = as_distribution(given)
        self._distributions = tuple(converted[id(given)] for _, given in pairs)
        owner = self._owners({} if groups is None else groups)
        places: dict[str, int] = {}
        self._group_of = tuple(
            places.setdefault(owner.get(name, name), len(places)) for name in self._names
        )
        self._group_names = tuple(places)

    def _owners(self, groups: Mapping[str, Iterable[str]]) -> dict[str, str]:
        """The group of each grouped factor."""
        if not isinstance(groups, Mapping):
            raise ValueError('groups must be a mapping such as {"rates": ["r", "delta"]}.')
        owner: dict[str, str] = {}
        for group, members in groups.items():
            _check_name("group", group)
            is_many = isinstance(members, Iterable) and not isinstance(members, str)
            names: list[Any] = list(members) if is_many else [members]
            if not names:
                raise ValueError(f"Group {group!r} is empty. Give it factors or leave it out.")
            for name in names:
                if not isinstance(name, str) or name not in self._column_of:
                    hint = suggestion(name, self._names)
                    raise ValueError(f"Group {group!r} lists {name!r}, which is no factor.{hint}")
                if name in owner:
                    raise ValueError(
                        f"Factor {name!r} is listed in group {owner[name]!r} and again in "
                        f"{group!r}. List it once."
                    )
                owner[name] = str(group)
        for group in groups:
            if group in self._column_of and group not in owner:
                raise ValueError(f"Group {group!r} has the name of an ungrouped factor. Rename it.")
        return owner

    @property
    def names(self) -> tuple[str, ...]:
        """The factors' names, one for each column."""
        return self._names

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        """The factors' distributions, one for each column."""
        return self._distributions

    @property
    def group_names(self) -> tuple[str, ...]:
        """The groups' names, in order of their first factor: one for each index."""
        return self._group_names

    @property
    def groups(self) -> Mapping[str, tuple[str, ...]]:
        """A read-only mapping from every group's name to its factors' names."""
        return MappingProxyType(self._members)

    @classmethod
    def uniform(cls, k: int, low: float = 0, high: float = 1) -> "Problem":
        """Return `k` factors named x1, x2, ..., each uniform between `low` and `high`."""
        k = whole_number("k", k, maximum=MAX_FACTORS)
        return cls(dict.fromkeys((f"x{i}" for i in range(1, k + 1)), Uniform(low, high)))

    @classmethod
    def from_data(cls, x: Any, names: Iterable[str] | None = None) -> "Problem":
        """Return a problem whose factors are the columns of `x`, each with its own values.

        `x` is an array, tensor or data frame of shape [rows, k]. `names` defaults to a frame's
        column names, else x1, x2, .... Strongly correlated columns give a warning.
        """
        return cls(marginals(x, names))

    @classmethod
    def from_salib(cls, problem_dict: Mapping[str, Any]) -> "Problem":
        """Return the problem that a SALib problem dictionary describes."""
        from torchsa._io.salib import problem_from_salib

        return problem_from_salib(problem_dict)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Problem":
        """Return the problem that the file at `path` describes."""
        from torchsa._io.problem_files import read_problem

        return read_problem(path)

    def fix(self, values: Mapping[str, float]) -> "Problem":
        """Return the problem with the factors in `values` held at those values.

        The columns stay as they are, so the same model runs on it. All constant factors
        leave their groups for one named "fixed", which costs as many runs as one factor.
        """
        if not isinstance(values, Mapping):
            raise ValueError('Give the factors to fix as a mapping such as {"x1": 0.5}.')
        factors = dict(zip(self._names, self._distributions, strict=True))
        for key, value in values.items():
            for column in self._columns([key]):
                name, old = self._names[column], self._distributions[column]
                with naming(name):
                    factors[name] = Constant(value)
                    if not old._allows(as_float(value)):
                        raise ValueError(f"{value!r} is not a value that {old!r} takes.")
        fixed = {name for name, distribution in factors.items() if _is_constant(distribution)}
        kept = {group: set(names) - fixed for group, names in self._members.items()}
        groups = {group: names for group, names in kept.items() if names}
        label, number = "fixed", 1
        while label in groups or label in factors:
            number += 1
            label = f"fixed_{number}"
        return Problem(factors, groups | {label: fixed} if fixed else groups)

    @cached_property
    def _members(self) -> dict[str, tuple[str, ...]]:
        members: list[list[str]] = [[] for _ in self._group_names]
        for name, group in zip(self._names, self._group_of, strict=True):
            members[group].append(name)
        return dict(zip(self._group_names, map(tuple, members), strict=True))

    @cached_property
    def _constant_groups(self) -> tuple[int, ...]:
        pairs = zip(self._group_of, self._distributions, strict=True)
        varying = {group for group, distribution in pairs if not _is_constant(distribution)}
        return tuple(group for group in range(len(self._group_names)) if group not in varying)

    def _columns(self, names: str | Iterable[str]) -> list[int]:
        """The columns of factors or groups, each once. A name that is both means the factor."""
        factors: list[str] = []
        for name in [names] if isinstance(names, str) else names:
            if name not in self._column_of and name not in self._members:
                known = dict.fromkeys(self._names + self._group_names)
                hint = suggestion(name, known) or f" The names are {listing(known)}."
                raise ValueError(f"No factor or group is named {name!r}.{hint}")
            factors += [name] if name in self._column_of else self._members[name]
        return [self._column_of[name] for name in dict.fromkeys(factors)]

    def _record(self) -> dict[str, Any]:
        return {
            "names": list(self._names),
            "distributions": [distribution._record() for distribution in self._distributions],
            "groups": {g: list(names) for g, names in self._members.items() if names != (g,)},
        }

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(json.dumps(self._record(), sort_keys=True).encode()).hexdigest()

    @classmethod
    def _from_record(cls, record: Mapping[str, Any]) -> "Problem":
        try:
            factors = []
            for name, stored in zip(record["names"], record["distributions"], strict=True):
                with naming(name):
                    factors.append((name, from_record(stored)))
            return cls(factors, record["groups"])
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored problem is damaged: {error!r}.") from error

    def __len__(self) -> int:
        return len(self._names)

    def _key(self) -> tuple[Any, ...]:
        return self._names, self._group_names, self._group_of

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Problem)
            and self._key() == other._key()
            and self._distributions == other._distributions
        )

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        shown = [f"{n}={d!r}" for n, d in zip(self._names[:4], self._distributions, strict=False)]
        if len(self) > 4:
            shown.append(f"and {len(self) - 4:,} more")
        if self._group_names != self._names:
            shown.append(f"groups {listing(self._group_names, 4)}")
        return f"Problem({', '.join(shown)})"


def _is_constant(distribution: Distribution) -> bool:
    low, high = distribution._support
    return low == high


def _check_name(kind: str, name: Any) -> None:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"A {kind}'s name must be text that is not blank, not {name!r}.")


def _named_pairs(factors: Any) -> list[tuple[str, Any]]:
    usage = 'factors must be a mapping such as {"a": (0, 1)}, or (name, distribution) pairs'
    if isinstance(factors, Mapping):
        if "bounds" in factors and ("names" in factors or "num_vars" in factors):
            raise ValueError("This looks like a SALib problem. Use Problem.from_salib for it.")
        factors = factors.items()
    if isinstance(factors, str) or not isinstance(factors, Iterable):
        raise ValueError(f"{usage}, not {factors!r}.")
    pairs = list(islice(factors, MAX_FACTORS + 1))
    count = len(factors) if isinstance(factors, Sized) else len(pairs)
    whole_number("The number of factors", count, maximum=MAX_FACTORS)
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"{usage}, but it holds {pair!r}.")
        _check_name("factor", pair[0])
    return pairs
