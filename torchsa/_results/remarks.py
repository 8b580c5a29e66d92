"""The lines under a result's table: what the numbers mean, and when not to trust them."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchsa._results.result import Result

# Quantities whose names start like this are shares of the output's variance.
SHARES = ("first_order", "total_order", "second_order", "pair_total", "subset_", "noise_floor")

MEANINGS = {
    "first_order": "the share of the variance that a factor causes alone",
    "total_order": "its share with all of its interactions",
    "second_order": "the share that a pair adds to its two first-order shares",
    "pair_total": "the share that involves either factor of a pair",
    "subset_closed": "the share that a set causes alone",
    "noise_floor": "what a factor without any effect stays under 95% of the time",
    "mu_star": "the mean size of a factor's effect over its range",
    "sigma": "how much that effect varies, through curvature or interactions",
    "nu": "the mean squared derivative",
    "upper_bound": "a bound on the total index",
    "distance": "how far a factor's distributions inside and outside the region lie apart",
    "p_value": "the chance of such a distance for a factor without any effect",
    "error": "the mean squared change from fixing, as a share of the variance",
    "main_effect": "the mean output along a factor, less the overall mean, which plot() shows",
    "exceedance": "the chance that the output is above a threshold",
}
WIDE = 0.1


def remarks(result: "Result") -> list[str]:
    meanings = [f"{name} is {text}" for name, text in MEANINGS.items() if name in result.quantities]
    has_intervals = result._quantities["variance"].error is not None
    meanings.append(
        "[low, high] is the 95% interval" if has_intervals else "there are no intervals"
    )
    doubts = _too_few_runs(result) + _dominated(result) if has_intervals else []
    return [f"{'; '.join(meanings)}.", *doubts, *result.notes]


def _too_few_runs(result: "Result") -> list[str]:
    outputs = result.variance.numel()
    for name in ("first_order", "total_order"):
        if name in result.quantities:
            value = getattr(result, name).detach()
            # An index outside [0, 1] is off by at least that much, whatever its interval says.
            doubt = result._margins(name)[1].fmax(-value).fmax(value - 1).nan_to_num(0).amax(0)
            if wide := int((doubt > WIDE).sum()):
                amount = f"{doubt.max():.2f}" if doubt.max() < 1 else "more than 1"
                which = f" for {wide:,} of {outputs:,} outputs" * (outputs > 1)
                return [f"n is too small{which}: {name} may be off by {amount}. Use more runs."]
    return []


def _dominated(result: "Result") -> list[str]:
    """A few huge outputs make an index and its interval agree with each other, and both wrong."""
    if (result._margins("variance")[0] > 0.5 * result.variance).double().mean() > 0.5:
        return [
            "A few runs cause most of the variance, or n is too small. Look for failure codes such "
            "as -9999 among the outputs; then use more runs, or the output's logarithm."
        ]
    return []
