"""Named factors, their distributions and their groups."""

import copy
import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Sized
from functools import cached_property
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from torchsa._checks import MAX_FACTORS, listing, suggestion, whole_number
from torchsa._inputs.base import Distribution, Marginal, as_float, naming
from torchsa._inputs.columns import Columns
from torchsa._inputs.copula import correlations_of
from torchsa._inputs.dependence import Dependence, dependence_from_record
from torchsa._inputs.discrete import held_at
from torchsa._inputs.distributions import as_distribution
from torchsa._inputs.field import Field, Patches, factor_from_record, factor_record


class Factors:
    """What a `Problem` holds: a name, a distribution and a group for each column.

    `declared` has the factors as they were given, each field as one. A field's columns share their
    objects, and its names are made on demand. `notes` go with every result. `dependence` is None if
    the columns are independent.
    """

    def __init__(
        self,
        factors: Mapping[str, Any] | Iterable[tuple[str, Any]],
        groups: Mapping[str, Iterable[str]] | None = None,
        notes: Sequence[str] = (),
        dependence: Any = None,
    ) -> None:
        self.declared, self.notes = _converted(_named_pairs(factors)), tuple(notes)
        fields = {name: each for name, each in self.declared.items() if isinstance(each, Field)}
        self.layout = Columns({n: fields[n].shape if n in fields else () for n in self.declared})
        self.names = self.layout.names()
        self.distributions: tuple[Distribution, ...] = tuple(
            chain.from_iterable(
                repeat(each.distribution, math.prod(each.shape))
                if isinstance(each, Field)
                else [each]
                for each in self.declared.values()
            )
        )
        self._owner = self._owners({} if groups is None else groups)
        # The fields that have several indices of their own.
        self.patches = {
            name: Patches(field.shape, field.patch)
            for name, field in fields.items()
            if name not in self._owner and field.patch != field.shape
        }
        self.group_of, self.group_names = self._grouped()
        self.fixes: tuple[dict[str, Any], ...] = ()
        if dependence is not None and not isinstance(dependence, Dependence):
            dependence = correlations_of(dependence, self.layout)
        self.dependence: Dependence | None = dependence and _among_varying(dependence, self)

    def _grouped(self) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """Each column's group, and the groups' names in the order of their first columns."""
        if (count := sum(math.prod(each.grid) for each in self.patches.values())) > MAX_FACTORS:
            raise ValueError(
                f"The fields have {count:,} indices, past the limit of {MAX_FACTORS:,}. Give them "
                "a larger patch, or list them in groups."
            )
        places: dict[str, int] = {}
        group_of: list[int] = []
        taken = {*self.declared, *self._owner.values()}
        for name, span in self.layout.spans.items():
            if name not in self.patches:
                group = places.setdefault(self._owner.get(name, name), len(places))
                group_of += [group] * len(span)
                continue
            names = self.patches[name].names(name)
            if clashes := taken.intersection(names):
                raise ValueError(f"{listing(clashes)} also names a part of {name!r}. Rename it.")
            numbers = [places.setdefault(patch, len(places)) for patch in names]
            group_of += _shared(numbers, self.patches[name].of_elements().ravel())
        return tuple(group_of), tuple(places)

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
                if not isinstance(name, str) or name not in self.declared:
                    hint = suggestion(name, self.declared)
                    raise ValueError(f"Group {group!r} lists {name!r}, which is no factor.{hint}")
                if name in owner:
                    raise ValueError(
                        f"Factor {name!r} is listed in group {owner[name]!r} and again in "
                        f"{group!r}. List it once."
                    )
                owner[name] = str(group)
        for group in groups:
            if group in self.declared and group not in owner:
                raise ValueError(f"Group {group!r} has the name of an ungrouped factor. Rename it.")
        return owner

    def fix(self, values: Mapping[str, Any]) -> "Factors":
        if not isinstance(values, Mapping):
            raise ValueError('Give the factors to fix as a mapping such as {"x1": 0.5}.')
        distributions = list(self.distributions)
        for key, value in values.items():
            held: dict[int, Distribution] = {}
            for column in self.columns([key]):
                if id(old := self.distributions[column]) not in held:
                    with naming(self.names[column]):
                        held[id(old)] = held_at(old, value)
                distributions[column] = held[id(old)]
        fixed = copy.copy(self)
        for name, attribute in vars(Factors).items():
            if isinstance(attribute, cached_property):
                vars(fixed).pop(name, None)
        fixed.distributions = tuple(distributions)
        fixed.group_of, fixed.group_names = self._with_own_group(fixed.is_constant)
        given = {key: v if isinstance(v, str) else as_float(v) for key, v in values.items()}
        fixed.fixes = *self.fixes, given
        fixed.dependence = self.dependence and _among_varying(self.dependence, fixed)
        for columns, _ in self.dependence.clusters if self.dependence else ():
            if 0 < (is_held := fixed.is_constant[columns]).sum() < len(columns):
                fixed.notes += (
                    f"Fixing {listing(self.layout.names(columns[is_held]))} leaves the dependent "
                    "factors as they were: they are not conditioned on the fixed values.",
                )
        return fixed

    def _with_own_group(self, is_fixed: np.ndarray) -> tuple[tuple[int, ...], tuple[str, ...]]:
        """The groups, after these columns have left theirs for a new one."""
        old = np.where(is_fixed, -1, self.group_of)
        groups, firsts, places = np.unique(old, return_index=True, return_inverse=True)
        kept = {self.group_names[group] for group in groups if group >= 0}
        label, number = "fixed", 1
        while label in kept or label in self.declared:
            number += 1
            label = f"fixed_{number}"
        order, names = firsts.argsort(), (*self.group_names, label)
        group_of = _shared(order.argsort().tolist(), places)
        return tuple(group_of), tuple(names[group] for group in groups[order])

    @cached_property
    def marginals(self) -> tuple[Marginal, ...]:
        """Factors that share a distribution share its marginal."""
        distinct = {id(each): each for each in self.distributions}
        known = {key: Marginal(each) for key, each in distinct.items()}
        return tuple(known[id(each)] for each in self.distributions)

    @cached_property
    def is_constant(self) -> np.ndarray:
        return np.array([marginal.is_constant for marginal in self.marginals])

    @cached_property
    def categories(self) -> dict[str, list[str]]:
        """The labels of each factor that has some."""
        firsts = {name: self.marginals[span.start] for name, span in self.layout.spans.items()}
        return {name: list(first.labels) for name, first in firsts.items() if first.labels}

    @cached_property
    def _group_columns(self) -> dict[str, np.ndarray]:
        ends = np.bincount(self.group_of).cumsum()
        columns = np.split(np.argsort(self.group_of, kind="stable"), ends[:-1])
        return dict(zip(self.group_names, columns, strict=True))

    @cached_property
    def members(self) -> dict[str, Sequence[str]]:
        return {group: self.layout.names(own) for group, own in self._group_columns.items()}

    @cached_property
    def constant_groups(self) -> tuple[int, ...]:
        return tuple(np.flatnonzero(np.bincount(self.group_of, ~self.is_constant) == 0).tolist())

    def columns(self, names: str | Iterable[str]) -> list[int]:
        """The columns of factors or groups, each once. A name that is both means the factor."""
        columns: list[int] = []
        for name in [names] if isinstance(names, str) else names:
            if span := self.layout.find(name):
                columns += span
            elif name in self._group_columns:
                columns += self._group_columns[name].tolist()
            else:
                known = dict.fromkeys([*self.declared, *self.group_names])
                hint = suggestion(name, known) or f" The names are {listing(known)}."
                raise ValueError(f"No factor or group is named {name!r}.{hint}")
        return list(dict.fromkeys(columns))

    def record(self) -> dict[str, Any]:
        """Only a dependent problem has the key "dependence", so that older digests still hold."""
        joint = {"dependence": self.dependence.record()} if self.dependence else {}
        return self._record_of_columns() | joint

    def _record_of_columns(self) -> dict[str, Any]:
        if not self.layout.has_fields:
            return {
                "names": list(self.names),
                "distributions": [marginal.record() for marginal in self.marginals],
                "groups": {g: list(names) for g, names in self.members.items() if names != (g,)},
            }
        # A part of a field may be fixed, so the problem is stored as declared, with its fixes.
        groups: dict[str, list[str]] = {}
        for name in filter(self._owner.__contains__, self.declared):
            groups.setdefault(self._owner[name], []).append(name)
        return {
            "names": list(self.declared),
            "distributions": [factor_record(each) for each in self.declared.values()],
            "groups": groups,
            "fixed": [[list(pair) for pair in values.items()] for values in self.fixes],
        }

    @cached_property
    def digest(self) -> str:
        text = json.dumps(self._record_of_columns(), sort_keys=True) + self._joint_digest
        return hashlib.sha256(text.encode()).hexdigest()

    @property
    def _joint_digest(self) -> str:
        return self.dependence.digest if self.dependence else ""

    @classmethod
    def from_record(cls, record: Mapping[str, Any], notes: Sequence[str] = ()) -> "Factors":
        try:
            factors = []
            for name, stored in zip(record["names"], record["distributions"], strict=True):
                with naming(name):
                    factors.append((name, factor_from_record(stored)))
            built = cls(factors, record["groups"], notes)
            for values in record.get("fixed", ()):
                built = built.fix(dict(values))
            if "dependence" in record:
                stored = dependence_from_record(record["dependence"], len(built))
                built.dependence = _among_varying(stored, built)
            return built
        except (KeyError, TypeError) as error:
            raise ValueError(f"The stored problem is damaged: {error!r}.") from error

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Factors) or self._joint_digest != other._joint_digest:
            return False
        shapes = (list(each.layout.shapes.items()) for each in (self, other))
        if next(shapes) != next(shapes):
            return False
        if (self.group_names, self.group_of) != (other.group_names, other.group_of):
            return False
        pairs = zip(self.distributions, other.distributions, strict=True)
        return all(a == b for a, b in {(id(a), id(b)): (a, b) for a, b in pairs}.values())


def _among_varying(dependence: Dependence, factors: Factors) -> Dependence | None:
    remaining = dependence.without(factors.is_constant)
    return remaining if remaining.clusters else None


def _shared(numbers: list[int], places: np.ndarray) -> list[int]:
    """`numbers[places]`, without a new object for each place."""
    return list(np.array(numbers, dtype=object)[places])


def _converted(pairs: list[tuple[str, Any]]) -> dict[str, Distribution | Field]:
    if repeated := [name for name, count in Counter(str(n) for n, _ in pairs).items() if count > 1]:
        raise ValueError(f"More than one factor is named {listing(repeated)}. Rename them.")
    converted: dict[int, Distribution | Field] = {}  # factors often share one object
    for name, given in pairs:
        if id(given) not in converted:
            with naming(name):
                converted[id(given)] = given if isinstance(given, Field) else as_distribution(given)
    return {str(name): converted[id(given)] for name, given in pairs}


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
