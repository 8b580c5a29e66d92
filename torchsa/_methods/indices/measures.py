"""What `indices` reports, and its flags."""

from torchsa._methods.flags import STUDY_FLAGS
from torchsa._results.measures import (
    FIRST_ORDER,
    MEAN_DIMENSION,
    TOTAL_ORDER,
    Flag,
    Measure,
    Method,
    aggregate,
    detail,
)

INDICES = Method(
    "indices",
    (
        FIRST_ORDER,
        TOTAL_ORDER,
        aggregate(FIRST_ORDER),
        aggregate(TOTAL_ORDER),
        MEAN_DIMENSION,
        Measure("noise_share", "the share of the variance that is noise", (), is_share=True),
        detail(
            "blocks",
            "the blocks in which a factor had a run of its own",
            "factor",
            per_output=False,
        ),
    ),
    (
        *STUDY_FLAGS,
        Flag("rtol", "or within this share of the factor's total index, if larger", commands="run"),
        Flag("gradients", "treat the model as a black box", False, "run"),
        Flag("noisy", "give the indices of a stochastic model's mean output", True, "run"),
        Flag("surrogate", "spare runs by fitting an expansion on the way", ("chaos",), "run"),
    ),
)
