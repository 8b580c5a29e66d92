"""What a release pins, through its public names alone.

`python tests/release/pins.py FOLDER` writes the pins of whichever torchsa is importable. A stored
pin is never written again: a later release adds its own beside it.
"""

import contextlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

import torchsa as sa

COMMANDS = ("sample", "analyze", "run", "data")
FACTORS = {"a": (0, 1), "b": sa.Normal(1, 0.5), "c": sa.LogNormal(0, 0.3), "d": sa.Beta(2, 5)}
SINGLES = sa.Problem(FACTORS)
GROUPED = sa.Problem(FACTORS | {"e": sa.Integer(0, 2)}, groups={"g": ["a", "e"]})
EXACT = {"seed": 7, "dtype": torch.float64}


def model(x):
    return torch.stack([x[:, 0] * x[:, 1] + x[:, 2] ** 2, (x.sum(1) / 3).exp()], 1)


def given_data(method):
    x = np.random.Generator(np.random.PCG64(7)).random((300, 4))
    return sa.from_data(x, model(torch.from_numpy(x)), method=method, seed=7)


def sobol(**options):
    return lambda: sa.sobol(model, GROUPED, 128, **EXACT | options)


STUDIES = {
    "sobol": sobol(),
    "sobol_float32": sobol(dtype=None),
    "sobol_pairs": sobol(second_order=True, pair_totals=True, subsets=[["g", "b"]]),
    "sobol_estimators": sobol(estimator=["owen", "martinez"], centered=False, triplet="BA"),
    "sobol_winding": sobol(scheme="winding", resamples=2, sampler="monte_carlo"),
    "sobol_log": sobol(transform="log", sampler="latin_hypercube", replicates=4),
    "sobol_rank": sobol(transform="rank", scramble=False, pairing=False),
    "sobol_tol": sobol(tol=0.1),
    "rbd": lambda: sa.rbd(model, SINGLES, 256, **EXACT),
    "fast": lambda: sa.fast(model, SINGLES, **EXACT),
    "efast": lambda: sa.efast(model, SINGLES, **EXACT),
    "morris": lambda: sa.morris(model, GROUPED, **EXACT),
    "morris_radial": lambda: sa.morris(model, SINGLES, scheme="radial", **EXACT),
    "dgsm": lambda: sa.dgsm(model, SINGLES, 256, **EXACT),
    "dgsm_differences": lambda: sa.dgsm(model, SINGLES, 256, mode="finite_differences", **EXACT),
    "from_data": lambda: given_data("slices"),
    "from_data_easi": lambda: given_data("easi"),
    "from_data_ranks": lambda: given_data("ranks"),
    "factor_mapping": lambda: sa.factor_mapping(
        model, SINGLES, 512, region=lambda y: y[:, 0] > 2, **EXACT
    ),
    "anova_components": lambda: sa.anova_components(
        model, GROUPED, 64, pairs=[("a", "e")], points=4, **EXACT
    ),
    "output_distribution": lambda: sa.output_distribution(
        model, SINGLES, 512, thresholds=[2], **EXACT
    ),
    "fixing_error": lambda: sa.fixing_error(model, GROUPED, {"d": 0.25}, 256, **EXACT),
}
DECISIONS = {
    "factor_fixing": lambda: sa.factor_fixing(model, GROUPED, 256, budget=0.1, **EXACT),
    "variance_cutting": lambda: sa.variance_cutting(model, GROUPED, 256, target=0.5, **EXACT),
}
HALF_FINISHED = {"problem": GROUPED, "n": 512, "seed": 7, "batch_size": 600}


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Each public function's parameters, and each public member of a public class."""
    public = {name: getattr(sa, name) for name in sa.__all__ if name != "functions"}
    public |= {f"functions.{name}": getattr(sa.functions, name) for name in sa.functions.__all__}
    found = {name: parameters(each) for name, each in public.items()}
    for name, each in public.items():
        for member in dir(each) if isinstance(each, type) else ():
            if not member.startswith("_"):
                value = getattr(each, member)
                found[f"{name}.{member}"] = parameters(value) if callable(value) else []
    return found


def attributes():
    """The public attributes of the objects that torchsa hands out."""
    result = STUDIES["sobol"]()
    made = [result, result.ranking(), result.effective_dimension(), SINGLES]
    made += [decide() for decide in DECISIONS.values()]
    made += [getattr(sa, name)(SINGLES) for name in sa.__all__ if name.endswith("Design")]
    return {type(each).__name__: [name for name in dir(each) if name[0] != "_"] for each in made}


def flags(text):
    """The flags in a command's help, and each choice that it offers."""
    choices = [word for group in re.findall(r"\{(\S+)\}", text) for word in group.split(",")]
    return sorted({*re.findall(r"^  (-[-\w]+)", text, re.MULTILINE), *choices})


def write(folder):
    def help_of(command):
        return subprocess.check_output([sys.executable, "-m", "torchsa", command, "-h"], text=True)

    def stopping(x):
        calls.append(len(x))
        if len(calls) > 4:
            raise KeyboardInterrupt
        return model(x)

    texts = {name: str(study()) for name, study in (STUDIES | DECISIONS).items()}
    surface = {"signatures": signatures(), "attributes": attributes(), "texts": texts}
    surface["flags"] = {command: flags(help_of(command)) for command in COMMANDS}
    (folder / "surface.json").write_text(json.dumps(surface, indent=0) + "\n")
    for name, study in STUDIES.items():
        study().save(folder / f"{name}.json")
    calls = []
    with contextlib.suppress(KeyboardInterrupt):
        sa.sobol(stopping, checkpoint=folder / "half-finished.safetensors", **HALF_FINISHED)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
