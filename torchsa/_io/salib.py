"""SALib's problem dictionary, and its conventions for `bounds`."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

from torchsa._checks import listing, one_of, suggestion
from torchsa._inputs import distributions as d
from torchsa._inputs.base import naming
from torchsa._inputs.factors import Factors

_KEYS = ("names", "bounds", "dists", "groups", "num_vars")


def _triangular(low: float, high: float, c: float) -> d.Triangular:
    if not 0 <= c <= 1:
        raise ValueError(f"'triang' ends with the peak as a share of the range, 0 to 1, not {c:g}.")
    return d.Triangular(low, min(low + c * (high - low), high), high)


# For each of SALib's names: what its bounds may hold, and the distribution they stand for.
CONVENTIONS: dict[str, dict[str, Any]] = {
    "unif": {"low, high": d.Uniform},
    "norm": {"mean, sd": d.Normal},
    "lognorm": {"mean of ln x, sd of ln x": d.LogNormal},
    "truncnorm": {"low, high, mean, sd": lambda a, b, mean, sd: d.TruncatedNormal(mean, sd, a, b)},
    "logunif": {"low, high": d.LogUniform},
    "triang": {"low, high, c": _triangular, "high, c": lambda high, c: _triangular(0, high, c)},
    "weibull": {"shape, scale": d.Weibull, "shape, scale, location": d.Weibull},
}


def problem_from_salib(spec: Mapping[str, Any]) -> Factors:
    """The problem that a SALib dictionary or `ProblemSpec` describes.

    `names` and `bounds` are needed; `dists`, `groups` and `num_vars` are optional. Other keys are
    ignored, unless they look like a misspelling of these.
    """
    if not isinstance(spec, Mapping):
        raise ValueError(
            f"A SALib problem is a dict with 'names' and 'bounds', not a {type(spec).__name__}. "
            "Read a file with Problem.from_file."
        )
    absent = [key for key in _KEYS if spec.get(key) is None]
    for key in [str(key) for key in spec if key not in _KEYS]:
        # Four letters also catch "distributions" and "group_names".
        hint = suggestion(key.lower()[:4], absent) or suggestion(key.lower(), absent)
        if hint and "'num_vars'" not in hint:
            raise ValueError(f"The SALib problem has the unknown key {key!r}.{hint}")
    names = _entries(spec, "names")
    count = len(names)
    if "num_vars" not in absent and spec["num_vars"] != count:
        raise ValueError(f"'num_vars' is {spec['num_vars']!r}, but there are {count} names.")
    bounds = _entries(spec, "bounds", count)
    dists = ["unif"] * count if "dists" in absent else _entries(spec, "dists", count)
    groups = [None] * count if "groups" in absent else _entries(spec, "groups", count)
    factors = []
    for name, dist, values in zip(names, dists, bounds, strict=True):
        with naming(name):
            factors.append((name, salib_distribution(dist, values)))
    return Factors(factors, groups_from_labels(zip(names, groups, strict=True)))


def _entries(spec: Mapping[str, Any], key: str, count: int | None = None) -> list[Any]:
    value = spec.get(key)
    if isinstance(value, str | Mapping | set) or not isinstance(value, Iterable):
        raise ValueError(f"{key!r} must be a list with one entry for each factor, not {value!r}.")
    entries = value.tolist() if hasattr(value, "tolist") else list(value)
    if count not in (None, len(entries)):
        raise ValueError(f"{key!r} has {len(entries)} entries, but there are {count} names.")
    return entries


def salib_distribution(dist: str, bounds: Any) -> Any:
    """The distribution that SALib means by an entry of `dists` and one of `bounds`."""
    dist = str(dist).strip().lower()
    forms = CONVENTIONS[one_of("the distribution", dist.replace("uniform", "unif"), CONVENTIONS)]
    values = list(bounds) if isinstance(bounds, Iterable) else [bounds]
    for form, build in forms.items():
        if len(values) == form.count(",") + 1 and all(isinstance(v, numbers.Real) for v in values):
            return build(*values)
    wanted = " or ".join(f"[{form}]" for form in forms)
    raise ValueError(f"{dist!r} takes the numbers {wanted}, not [{listing(values)}].")


def groups_from_labels(labels: Iterable[tuple[str, Any]]) -> dict[str, list[str]] | None:
    """`Problem`'s groups, from each factor's name and its group's (None or "" for no group)."""
    groups: dict[str, list[str]] = {}
    for name, label in labels:
        ungrouped = label in (None, "") or label != label  # NaN is pandas' empty cell
        groups.setdefault(name if ungrouped else str(label), []).append(name)
    return {group: names for group, names in groups.items() if names != [group]} or None
