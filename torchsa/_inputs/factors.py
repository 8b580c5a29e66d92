"""Named factors, their distributions and their groups."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from functools import cached_property
from itertools import islice
from typing import Any

from torchsa._checks import MAX_FACTORS, listing, suggestion, whole_number
from torchsa._inputs.base import Distribution, Marginal, as_float, naming
from torchsa._inputs.distributions import Constant, as_distribution, from_record


class Factors:
    """What a `Problem` holds: a name, a distribution and a group for each column."""

    def __init__(
        self,
        factors: Mapping[str, Any] | Iterable[tuple[str, Any]],
        groups: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        pairs = _named_pairs(factors)
        self.names = tuple(str(name) for name, _ in pairs)
        self._column_of = {name: column for column, name in enumerate(self.names)}
        if len(self._column_of) < len(pairs):
            repeated = (name for name, count in Counter(self.names).items() if count > 1)
            raise ValueError(f"More than one factor is named {listing(repeated)}. Rename them.")
        converted: dict[int, Distribution] = {}  # factors often share one object
        for name, given in pairs:
            if id(given) not in converted:
                with naming(name):
                    converted[id(given)] = as_distribution(given)
        self.distributions = tuple(converted[id(given)] for _, given in pairs)
        owner = self._owners({} if groups is None else groups)
        places: dict[str, int] = {}
        self.group_of = tuple(
            places.setdefault(owner.get(name, name), len(places)) for name in self.names
        )
        self.group_names = tuple(places)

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
                    hint = suggestion(name, self.names)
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

    def fix(self, values: Mapping[str, float]) -> "Factors":
        if not isinstance(values, Mapping):
            raise ValueError('Give the factors to fix as a mapping such as {"x1": 0.5}.')
        factors = dict(zip(self.names, self.distributions, strict=True))
        for key, value in values.items():
            for column in self.columns([key]):
                name, old = self.names[column], self.distributions[column]
                with naming(name):
                    factors[name] = Constant(value)
                    if not Marginal(old).allows(as_float(value)):
                        raise ValueError(f"{value!r} is not a value that {old!r} takes.")
        fixed = {name for name, each in factors.items() if Marginal(each).is_constant}
        kept = {group: set(names) - fixed for group, names in self.members.items()}
        groups = {group: names for group, names in kept.items() if names}
        label, number = "fixed", 1
        while label in groups or label in factors:
            number += 1
            label = f"fixed_{number}"
        return Factors(factors, groups | {label: fixed} if fixed else groups)

    @cached_property
    def marginals(self) -> tuple[Marginal, ...]:
        """Factors that share a distribution share its marginal."""
        distinct = {id(each): each for each in self.distributions}
        known = {key: Marginal(each) for key, each in distinct.items()}
        return tuple(known[id(each)] for each in self.distributions)

    @cached_property
    def members(self) -> dict[str, tuple[str, ...]]:
        members: list[list[str]] = [[] for _ in self.group_names]
        for name, group in zip(self.names, self.group_of, strict=True):
            members[group].append(name)
        return dict(zip(self.group_names, map(tuple, members), strict=True))

    @cached_property
    def constant_groups(self) -> tuple[int, ...]:
        pairs = zip(self.group_of, self.marginals, strict=True)
        varying = {group for group, marginal in pairs if not marginal.is_constant}
        return tuple(group for group in range(len(self.group_names)) if group not in varying)

    def columns(self, names: str | Iterable[str]) -> list[int]:
        """The columns of factors or groups, each once. A name that is both means the factor."""
        factors: list[str] = []
        for name in [names] if isinstance(names, str) else names:
            if name not in self._column_of and name not in self.members:
                known = dict.fromkeys(self.names + self.group_names)
                hint = suggestion(name, known) or f" The names are {listing(known)}."
                raise ValueError(f"No factor or group is named {name!r}.{hint}")
            factors += [name] if name in self._column_of else self.members[name]
        return [self._column_of[name] for name in dict.fromkeys(factors)]

    def record(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "distributions": [marginal.record() for marginal in self.marginals],
            "groups": {g: list(names) for g, names in self.members.items() if names != (g,)},
        }

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.record(), sort_keys=True).encode()).hexdigest()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Factors":
        try:
            factors = []
            for name, stored in zip(record["names"], record["distributions"], strict=True):
                with naming(name):
                    factors.append((name, from_record(stored)))
            return cls(factors, record["groups"])
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored problem is damaged: {error!r}.") from error

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factors) and all(
            getattr(self, part) == getattr(other, part)
            for part in ("names", "group_names", "group_of", "distributions")
        )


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
