"""What a pick-freeze study reports, and its flags."""

from torchsa._methods.flags import REPLICATES_FLAG, STUDY_FLAGS
from torchsa._methods.sobol.estimators import DEFAULT, ESTIMATORS
from torchsa._results.measures import (
    FIRST_ORDER,
    MEAN_DIMENSION,
    PAIR_AXES,
    TOTAL_ORDER,
    Flag,
    Measure,
    Method,
    aggregate,
)


def _of_pairs(name: str, meaning: str) -> Measure:
    return Measure(name, meaning, PAIR_AXES, is_share=True, plot="interactions")


def _of_sets(name: str, meaning: str, is_explained: bool = False) -> Measure:
    return Measure(name, meaning, ("subset",), is_share=True, is_explained=is_explained)


SOBOL = Method(
    "sobol",
    (
        FIRST_ORDER,
        TOTAL_ORDER,
        aggregate(FIRST_ORDER),
        aggregate(TOTAL_ORDER),
        MEAN_DIMENSION,
        _of_pairs("second_order", "the share that a pair adds to its two first-order shares"),
        _of_pairs("pair_total", "the share that involves either factor of a pair"),
        _of_sets("subset_closed", "the share that a set causes alone", is_explained=True),
        _of_sets("subset_total", "the share that involves any factor of a set"),
        _of_sets("subset_interaction", "the share that needs every factor of a set"),
        *(
            Measure(f"{index}_{name}", f"{index} by {name!r}", is_share=True, is_explained=False)
            for index in ("first_order", "total_order")
            for name, estimator in ESTIMATORS.items()
            if getattr(estimator, index)
        ),
    ),
    (
        Flag("second_order", "add the indices of pairs, at about twice the runs", True),
        Flag(
            "estimator",
            f"{', '.join(ESTIMATORS)}; by default {DEFAULT}",
            "NAME",
            "sample analyze run",
        ),
        Flag(
            "transform", "analyse the outputs' logarithms or ranks", ("log", "rank"), "analyze run"
        ),
        REPLICATES_FLAG,
        *STUDY_FLAGS,
    ),
)
