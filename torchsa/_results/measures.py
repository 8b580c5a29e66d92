"""How a method declares itself. Tables, plots, the reference and the command line read this."""

from collections.abc import Sequence
from typing import NamedTuple

PAIR_AXES = ("factor", "other_factor")
CURVE_AXES = ("factor", "point")


class Measure(NamedTuple):
    """One quantity of a method's results."""

    name: str
    meaning: str  # completes "<name> is ..."
    axes: tuple[str, ...] = ("factor",)  # before those of the outputs
    degree: int = 0  # the power of the output's unit that it has
    is_share: bool = False  # of the variance: shown to four decimals, and marked if within noise
    priority: int = 0  # above 0 it tells importance, and the highest orders tables and plots
    plot: str | None = None  # the kind that shows it; the first in a result is the default
    floor: str | None = None  # the quantity that says how far noise reaches, if not the interval
    has_noise: bool = False  # whether noise in the outputs, such as rounding, raises it
    per_output: bool = True
    is_explained: bool = True  # under the table


class Flag(NamedTuple):
    """A keyword of a method, on the command line."""

    keyword: str
    help: str
    takes: str | Sequence[str] | bool = "N"  # a number, some other WORD, choices, or what it sets
    commands: str = "sample run"


class Method(NamedTuple):
    name: str
    measures: tuple[Measure, ...]
    flags: tuple[Flag, ...] | None = None  # None keeps it off the command line

    @property
    def measure_of(self) -> dict[str, Measure]:
        return {measure.name: measure for measure in (*self.measures, MEAN, VARIANCE)}


def detail(
    name: str, meaning: str, *axes: str, degree: int = 0, per_output: bool = True
) -> Measure:
    """A measure that a table need not explain."""
    return Measure(name, meaning, axes, degree, per_output=per_output, is_explained=False)


def aggregate(of: Measure) -> Measure:
    meaning = f"the mean of {of.name} over several outputs, weighted by their variances"
    return of._replace(
        name=f"aggregate_{of.name}",
        meaning=meaning,
        has_noise=False,
        per_output=False,
        is_explained=False,
    )


MEAN = detail("mean", "the output's mean", degree=1)
VARIANCE = detail("variance", "the output's variance", degree=2)
GRID = detail("grid", "the factor's value at each point of a curve", *CURVE_AXES, per_output=False)
FIRST_ORDER = Measure(
    "first_order",
    "the share of the variance that a factor causes alone",
    is_share=True,
    priority=1,
    plot="indices",
)
TOTAL_ORDER = FIRST_ORDER._replace(
    name="total_order", meaning="its share with all of its interactions", priority=2, has_noise=True
)
MEAN_DIMENSION = detail("mean_dimension", "the sum of the total indices")
MAIN_EFFECT = Measure(
    "main_effect",
    "the mean output along a factor, less the overall mean, which plot() shows",
    CURVE_AXES,
    degree=1,
    plot="main_effects",
)
