"""The names that problem files may give to columns, parameters and distributions."""

import inspect
from collections.abc import Iterable
from functools import cache
from typing import Any

from torchsa._checks import listing, suggestion
from torchsa._inputs import distributions as d
from torchsa._io.cells import keyword

FAMILIES: dict[str, type] = {
    name: family
    for family, names in {
        d.Uniform: "uniform unif",
        d.Normal: "normal norm gaussian",
        d.TruncatedNormal: "truncatednormal truncnorm truncnormal",
        d.LogNormal: "lognormal lognorm",
        d.LogUniform: "loguniform logunif",
        d.Triangular: "triangular triang triangle",
        d.Beta: "beta",
        d.Gamma: "gamma",
        d.Weibull: "weibull",
        d.Integer: "integer int",
        d.Seed: "seed",
        d.Categorical: "categorical",
        d.Empirical: "empirical",
        d.Constant: "constant",
    }.items()
    for name in names.split()
}
# Each column or TOML key by its `keyword`; the first of a line is the meaning.
MEANINGS = {
    synonym: synonyms.split()[0]
    for synonyms in (
        "name names factor factorname parameter parametername param variable variablename input",
        "group groups groupname",
        "distribution distributions dist dists",
        "low lower lowerbound lowerlimit lb min minimum",
        "high upper upperbound upperlimit ub max maximum",
        "std sd stdev stddev standarddeviation",
        "mode peak",
        "location loc",
        "probabilities probs",
        "note notes comment comments remark remarks description unit units source reference "
        "nominal default",
        *("mean", "mu", "sigma", "alpha", "beta", "shape", "scale", "value", "values"),
    )
    for synonym in synonyms.split()
}
_signature = cache(inspect.signature)


def meanings_of(keys: Iterable[str]) -> list[str]:
    """What each column or key stands for; "" for a column without a name."""
    meanings: list[str] = []
    for key in keys:
        meaning = MEANINGS.get(keyword(key), "")
        if keyword(key) and not meaning:
            hint = suggestion(keyword(key), MEANINGS) or " Call it 'note' to have it skipped."
            raise ValueError(f"{key!r} is not a known column or parameter.{hint}")
        if meaning in meanings and meaning not in ("", "note"):
            raise ValueError(f"{key!r} gives {meaning!r} a second time. Remove one.")
        meanings.append(meaning)
    return meanings


def distribution_of(fields: dict[str, Any]) -> Any:
    """The distribution named in `fields` (uniform if none is), with the rest as its parameters."""
    fields.pop("note", None)
    name = keyword(str(fields.pop("distribution", "uniform")))
    if name not in FAMILIES:
        known = dict.fromkeys(family.__name__.lower() for family in FAMILIES.values())
        raise ValueError(
            f"the distribution {name!r} is none of {', '.join(known)}.{suggestion(name, known)}"
        )
    wanted = _signature(FAMILIES[name]).parameters
    for greek, plain in (("mu", "mean"), ("sigma", "std")):
        if greek in fields and plain in wanted and plain not in fields:
            fields[plain] = fields.pop(greek)
    extra = [key for key in fields if key not in wanted]
    absent = [key for key, p in wanted.items() if p.default is p.empty and key not in fields]
    if extra or absent:
        fault = f"not {listing(extra)}" if extra else f"but has no {listing(absent)}"
        raise ValueError(
            f"the distribution {name!r} takes {listing(wanted)}, {fault}. "
            "Correct the parameters, or name another distribution."
        )
    return FAMILIES[name](**fields)
