"""Factors from the columns of a table of data."""

import re
from collections.abc import Iterable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from torchsa._checks import MAX_FACTORS, listing, one_of, require_fits, warn, whole_number
from torchsa._inputs.base import Distribution, are_integers, as_float, as_floats, naming
from torchsa._inputs.copula_fit import fitted_correlation, repaired
from torchsa._inputs.dependence import Cluster, Correlations, Dependence, JointRows
from torchsa._inputs.discrete import Categorical, Constant, Empirical
from torchsa._inputs.factors import Factors

STRONG_CORRELATION = 0.5  # of the ranks
FALSE_ALARMS = 1e-3  # the chance of a warning on independent columns, over all pairs
SAMPLED_ROWS = 1024
AT_ONCE, NEIGHBOURS = 512, 2048  # columns further apart than NEIGHBOURS may go uncompared


def named_table(x: Any, names: Iterable[str] | None) -> tuple[Any, list[str]]:
    """`x` as something to index with `[:, column]`, and the columns' names."""
    if isinstance(x, Mapping) or callable(x):
        raise ValueError(
            f"x must be a table of runs, [rows, k], not a {type(x).__name__}. Pass an array, a "
            "tensor or a data frame, such as pandas.DataFrame(columns) for a dict of columns."
        )
    if not hasattr(x, "shape"):
        try:
            array = np.asarray(x)
        except ValueError:
            raise ValueError("The rows of x differ in length. Give a [rows, k] table.") from None
        x = np.asarray(x, dtype=object) if array.dtype.kind in "US" else array  # keeps numbers
    if len(x.shape) != 2 or x.shape[0] < 2:
        raise ValueError(f"x must be [rows, k] with at least 2 rows, not {list(x.shape)}.")
    k = whole_number("The number of columns", x.shape[1], maximum=MAX_FACTORS)
    if names is None:
        names = map(str, x.columns) if hasattr(x, "columns") else (f"x{i + 1}" for i in range(k))
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != k:
        raise ValueError(f"x has {k:,} columns, but there are {len(names):,} names.")
    if hasattr(x, "columns") and names != list(x.columns) and set(names) == set(x.columns):
        raise ValueError("names are the frame's columns in another order. Pass x[names].")
    return getattr(x, "iloc", x), names


def factors_from_data(
    x: Any,
    names: Iterable[str] | None,
    groups: Mapping[str, Iterable[str]] | None,
    dependence: str | None,
) -> Factors:
    """Each column with its own distribution. Only one column is converted at a time."""
    if dependence is not None:
        one_of("dependence", dependence, ("copula", "rows"))
    by_position, names = named_table(x, names)
    rows, k = len(by_position[:, 0]), len(names)
    require_fits("A copy of the data", 8 * rows * k, "Pass a random sample of its rows.")
    sample = np.random.default_rng(0).choice(rows, min(rows, SAMPLED_ROWS), replace=False)
    sampled = np.empty((k, len(sample)), dtype=np.float32)
    ranks = np.empty((k, rows if dependence else 0), dtype=np.int32).T
    pairs = []
    for column, name in enumerate(names):
        with naming(name):
            distribution, values = _read_column(by_position[:, column])
        pairs.append((name, distribution))
        rising = distribution.values if isinstance(distribution, Empirical) else np.sort(values)
        sampled[column] = sum(
            np.searchsorted(rising, values[sample], side) for side in ("left", "right")
        )
        if dependence:
            ranks[:, column] = np.searchsorted(rising, values)
    apart = Factors(pairs, groups)
    joint: Dependence | None
    if dependence == "copula":
        joint, notes = _copula(apart, ranks)
    else:
        joint = _joint_rows(apart, ranks) if dependence else None
        group_of = torch.tensor(apart.group_of, device="cpu") if dependence else None
        correlated = strong_correlation(torch.from_numpy(sampled), names, group_of)
        remedy = "Put them in one group, or pass" if dependence else "Pass"
        notes = []
        if correlated:
            notes.append(
                f"{correlated} The indices assume independence, and the model is run on "
                f'combinations that the data do not hold. {remedy} dependence="copula" to '
                "Problem.from_data."
            )
    for note in notes:
        warn(note)
    return Factors(pairs, groups, notes, joint) if joint or notes else apart


def _read_column(given: Any) -> tuple[Distribution, np.ndarray]:
    """A column's distribution, and its values as the model gets them."""
    if labels := _labels_of(given):
        code_of = {label: code for code, label in enumerate(labels)}
        values = np.array([code_of.get(item, np.nan) for item in np.asarray(given).tolist()])
    else:
        values = as_floats(given)
    if len(gaps := np.flatnonzero(~np.isfinite(values))):
        raise ValueError(
            f"{len(gaps):,} of its values are missing or infinite, first in row {gaps[0]:,}. Drop "
            "those rows, as with frame.dropna(), or fill them as the model's own pipeline does."
        )
    if labels:
        counts = np.bincount(values.astype(np.int64), minlength=len(labels))
        return Categorical(labels, counts / len(values)), values
    exact = values.astype(np.int64) if are_integers(given) and values.max() < 2**63 else values
    return Constant(exact[0]) if values.min() == values.max() else Empirical(exact), values


def _labels_of(given: Any) -> list[str]:
    """The distinct values of a column of text: in a pandas category's order, or else sorted."""
    if str(getattr(given, "dtype", None)) == "category":
        labels = given.cat.categories.tolist()
        return labels if all(isinstance(label, str) for label in labels) else []
    if isinstance(given, torch.Tensor) or (array := np.asarray(given)).dtype.kind not in "OU":
        return []
    items = set(array.tolist())
    labels = sorted(item for item in items if isinstance(item, str))
    has_numbers = any(np.isfinite(as_float(item)) for item in items)
    if labels and (has_numbers or 2 * sum(map(_spells_a_number, labels)) > len(labels)):
        raise ValueError(
            f"it holds numbers, and text such as {labels[-1]!r}. Convert it to numbers, or, if "
            'they are codes, to labels with astype(str).astype("category").'
        )
    return labels


def _spells_a_number(text: str) -> bool:
    return re.fullmatch(r"[\s\d.,:/%+\-eE]*\d[\s%]*", text) is not None


def _copula(factors: Factors, ranks: np.ndarray) -> tuple[Dependence | None, list[str]]:
    columns = np.flatnonzero(~factors.is_constant)
    notes: list[str] = []
    if len(columns) < 2:
        return None, notes
    require_fits("The correlations", 8 * len(columns) ** 2, 'Use groups and dependence="rows".')
    correlation = fitted_correlation(ranks[:, columns])
    if (mended := repaired(correlation)) is not None:
        notes.append(
            "The estimated correlations were not positive definite, as when columns determine "
            "each other or rows are few. They were repaired, which changed them by up to "
            f"{abs(mended - correlation).max():.1g}."
        )
        correlation = mended
    if unordered := [name for name, labels in factors.categories.items() if len(labels) > 2]:
        notes.append(
            f"The copula takes the labels of {listing(unordered)} as ordered. If they are not, "
            'group each with the columns that it goes with, and pass dependence="rows".'
        )
    return Correlations([Cluster(columns, correlation)]), notes


def _joint_rows(factors: Factors, ranks: np.ndarray) -> JointRows:
    if len(factors.group_names) == len(factors):
        raise ValueError(
            'dependence="rows" draws the columns of each group together, and no group has '
            'several. Pass groups, or dependence="copula".'
        )
    clusters = []
    for members in factors.members.values():
        own = ranks[:, columns := np.array(factors.columns(members))]
        # In order, neighbouring points pick similar rows, and so keep some of their balance.
        clusters.append(Cluster(columns, own[np.lexsort(own.T[::-1])]))
    return JointRows(clusters)


def strong_correlation(
    ranks: torch.Tensor, names: Sequence[str], group_of: torch.Tensor | None = None
) -> str | None:
    """A sentence on the strongest correlation beyond chance, if any. Overwrites [k, rows].

    With `group_of`, only columns of different groups count.
    """
    k, worst, pair = len(ranks), STRONG_CORRELATION, None
    by_chance = -NormalDist().inv_cdf(FALSE_ALARMS / max(2, k * (k - 1)))
    # A column that nearly always has one value holds few rows of evidence.
    evidence = torch.cat([(r != r.mode().values[:, None]).sum(1) for r in ranks.split(AT_ONCE)])
    least = by_chance / evidence.to(ranks.dtype).sqrt()
    ranks -= ranks.mean(dim=1, keepdim=True)
    ranks /= ranks.norm(dim=1, keepdim=True).clamp(min=1e-30)
    for start in range(0, k, AT_ONCE):
        some, others = slice(start, start + AT_ONCE), slice(start, start + AT_ONCE + NEIGHBOURS)
        correlation = (ranks[some] @ ranks[others].T).triu_(1)
        correlation *= correlation.abs() > torch.maximum(least[some, None], least[others])
        if group_of is not None:
            correlation *= group_of[some, None] != group_of[others]
        i, j = divmod(int(correlation.abs().argmax()), correlation.shape[1])
        if abs(correlation[i, j]) > abs(worst):
            worst, pair = float(correlation[i, j]), (names[start + i], names[start + j])
    if pair is None:
        return None
    return (
        f"Columns {pair[0]!r} and {pair[1]!r} are strongly correlated (rank correlation "
        f"{worst:.2f})."
    )
