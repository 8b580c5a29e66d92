"""The problem: what is uncertain."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from types import MappingProxyType
from typing import Any, Literal

from torchsa._checks import MAX_FACTORS, listing, whole_number
from torchsa._inputs.copula import GaussianCopula
from torchsa._inputs.data import factors_from_data
from torchsa._inputs.distributions import Distribution, Uniform
from torchsa._inputs.factors import Factors
from torchsa._inputs.field import Field
from torchsa._io.problem_files import read_problem
from torchsa._io.salib import problem_from_salib
from torchsa._wording import method


class Problem:
    """Factors, in the order of the model's columns. Immutable.

    Args:
        factors: A mapping from name to distribution, or (name, distribution) pairs. A
            distribution is one of torchsa's, a (low, high) pair, or one from SciPy or torch.
            A `Field` is a tensor of them.
        groups: A mapping from a group's name to the names of its factors. Indices are then
            per group, and an ungrouped factor is its own group.
        dependence: A `GaussianCopula`, unless the factors are independent.

    Examples:
        >>> import torchsa as sa
        >>> factors = {"rain": (0, 1), "wind": sa.Normal(10, 2), "soil": sa.Integer(1, 3)}
        >>> problem = sa.Problem(factors, groups={"weather": ["rain", "wind"]})
        >>> problem.names, problem.group_names
        (('rain', 'wind', 'soil'), ('weather', 'soil'))
    """

    def __init__(
        self,
        factors: Mapping[str, Any] | Iterable[tuple[str, Any]] | Factors,
        groups: Mapping[str, Iterable[str]] | None = None,
        *,
        dependence: GaussianCopula | None = None,
    ) -> None:
        self._factors = (
            factors
            if isinstance(factors, Factors)
            else Factors(factors, groups, dependence=dependence)
        )

    @property
    def names(self) -> Sequence[str]:
        """The factors' names, one for each column. A field's are such as `image[2, 5]`."""
        return self._factors.names

    @property
    def distributions(self) -> tuple[Distribution, ...]:
        """The factors' distributions, one for each column."""
        return self._factors.distributions

    @property
    def group_names(self) -> tuple[str, ...]:
        """The groups' names, in order of their first factor: one for each index."""
        return self._factors.group_names

    @property
    def groups(self) -> Mapping[str, Sequence[str]]:
        """A read-only mapping from every group's name to its factors' names."""
        return MappingProxyType(self._factors.members)

    @classmethod
    def uniform(cls, k: int, low: float = 0, high: float = 1) -> "Problem":
        """Return `k` factors named x1, x2, ..., each uniform between `low` and `high`.

        Examples:
            >>> import torchsa as sa
            >>> sa.Problem.uniform(3, -1, 1).names
            ('x1', 'x2', 'x3')
        """
        k = whole_number("k", k, maximum=MAX_FACTORS)
        return cls(dict.fromkeys((f"x{i}" for i in range(1, k + 1)), Uniform(low, high)))

    @classmethod
    def from_data(
        cls,
        x: Any,
        names: Iterable[str] | None = None,
        *,
        groups: Mapping[str, Iterable[str]] | None = None,
        dependence: Literal["copula", "rows"] | None = None,
    ) -> "Problem":
        """Return a problem whose factors are the columns of `x`, each with its own values.

        Args:
            x: An array, tensor or data frame `[rows, k]`. A column of text is `Categorical`.
            names: By default a frame's column names, else x1, x2, ....
            groups: As for `Problem`.
            dependence: "copula" fits a Gaussian copula to all columns. "rows" draws each group's
                columns together from one row of `x`. A strong correlation that is left out gives
                a warning, and a note in every result.

        Examples:
            >>> import torchsa as sa
            >>> problem = sa.Problem.from_data([[1, 7], [2, 7], [4, 7]], names=["a", "b"])
            >>> problem == sa.Problem({"a": sa.Empirical([1, 2, 4]), "b": sa.Constant(7)})
            True
        """
        return cls(factors_from_data(x, names, groups, dependence))

    @classmethod
    def from_salib(cls, problem_dict: Mapping[str, Any]) -> "Problem":
        """Return the problem that a SALib problem dictionary describes.

        Examples:
            >>> import torchsa as sa
            >>> spec = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [2, 3]]}
            >>> sa.Problem.from_salib(spec) == sa.Problem({"a": (0, 1), "b": (2, 3)})
            True
        """
        return cls(problem_from_salib(problem_dict))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Problem":
        """Return the problem that the file at `path` describes.

        docs/files.md describes the formats: TOML, a table, or SALib's parameter file.

        Examples:
            >>> import torchsa as sa
            >>> with open("problem.toml", "w") as file:
            ...     print("factors = {rain = [0, 1], wind = [5, 15]}", file=file)
            >>> sa.Problem.from_file("problem.toml").names
            ('rain', 'wind')
        """
        return cls(read_problem(path))

    def fix(self, values: Mapping[str, float | str]) -> "Problem":
        """Return the problem with the factors in `values` held at those values.

        The columns stay as they are, so the same model runs on it. All constant factors
        leave their groups for one named "fixed", which costs as many runs as one factor.
        Factors that depend on a fixed one keep their distribution, and are not conditioned on it.

        Examples:
            >>> import torchsa as sa
            >>> sa.Problem.uniform(3).fix({"x2": 0.5, "x3": 0.5}).group_names
            ('x1', 'fixed')
        """
        return Problem(self._factors.fix(values))

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._factors == other._factors

    def __hash__(self) -> int:
        return hash((tuple(self._factors.declared), self.group_names))

    def __repr__(self) -> str:
        factors = self._factors
        shown = []
        for name, given in islice(factors.declared.items(), 4):
            span = factors.layout.spans[name]
            now = given if isinstance(given, Field) else factors.distributions[span.start]
            shown.append(f"{name}={now!r}")
        if len(factors.declared) > 4:
            shown.append(f"and {len(factors.declared) - 4:,} more")
        if self.group_names != self.names:
            shown.append(f"groups {listing(self.group_names, 4)}")
        if factors.dependence:
            columns = [i for cluster in factors.dependence.clusters for i in cluster.columns]
            shown.append(f"dependent {listing(factors.layout.names(columns), 4)}")
        return f"Problem({', '.join(shown)})"


def factors_of(
    problem: Problem, dependence: Literal["none", "in groups", "any"] = "none"
) -> Factors:
    """What the problem holds. Anything but a problem is refused.

    Every method comes through here, so one that does not say what `dependence` it is right
    under refuses a dependent problem.
    """
    if not isinstance(problem, Problem):
        raise ValueError(
            f"problem must be a torchsa.Problem, not a {type(problem).__name__}. Build one "
            "with Problem({name: distribution}), or with Problem.from_salib(dict)."
        )
    factors = problem._factors
    if factors.dependence is None or dependence == "any":
        return factors
    across = factors.dependence.across(factors.group_of)
    if dependence == "in groups" and not across:
        return factors
    names = listing(factors.layout.names((across or factors.dependence.clusters)[0].columns))
    remedy = f"Use {method('indices')} or {method('shapley')}"
    if dependence == "in groups":
        raise ValueError(
            f"This method needs independent groups, but {names} are dependent. {remedy}, or put "
            "those factors in one group."
        )
    raise ValueError(f"This method needs independent factors, but {names} are dependent. {remedy}.")
