"""The lines under a result's table: what the numbers mean, and when not to trust them."""

from torchsa._results.findings import Findings
from torchsa._views.members import MEMBERS_REMARK
from torchsa._wording import either, option

WIDE = 0.1  # an index that may be off by more has had too few runs
FEWEST_DROWNED = 5  # first-order indices, for a remark on them


def remarks(result: Findings) -> list[str]:
    meanings = [f"{each.name} is {each.meaning}" for each in result.present() if each.is_explained]
    has_intervals = result["variance"].error is not None
    meanings.append(
        "[low, high] is the 95% interval" if has_intervals else "there are no intervals"
    )
    if result.members:
        meanings.append(MEMBERS_REMARK)
    doubts = _too_few_runs(result) + _drowned(result) + _dominated(result) if has_intervals else []
    return [f"{'; '.join(meanings)}.", *doubts, *result.notes]


def _too_few_runs(result: Findings) -> list[str]:
    outputs = result.outputs
    for name in ("first_order", "total_order", "shapley"):
        if name in result.quantities:
            value = result[name].value.detach()
            # An index outside [0, 1] is off by at least that much, whatever its interval says.
            doubt = (
                result.sampling_margins(name)[1].fmax(-value).fmax(value - 1).nan_to_num(0).amax(0)
            )
            if wide := int((doubt > WIDE).sum()):
                amount = f"{doubt.max():.2f}" if doubt.max() < 1 else "more than 1"
                which = f" for {wide:,} of {outputs:,} outputs" if outputs > 1 else ""
                return [f"n is too small{which}: {name} may be off by {amount}. Use more runs."]
    return []


def _drowned(result: Findings) -> list[str]:
    """The usual first-order estimate of a small factor is noisier than all that the factor does."""
    is_plain = result.method == "sobol" and "fitted" not in result.settings.get("estimator", ())
    if not is_plain or "first_order" not in result.quantities:
        return []
    first, total = (result[name].value.detach() for name in ("first_order", "total_order"))
    margin = result.sampling_margins("first_order")[0]
    is_drowned = ((margin > first.abs()) & (margin > total)).reshape(len(first), -1)
    drowned = int((is_drowned.double().mean(1) > 0.5).sum())
    if drowned < FEWEST_DROWNED or 2 * drowned <= len(first):
        return []
    return [
        f"{drowned:,} of {len(first):,} first-order indices are noise: their errors exceed their "
        f"total indices. {option('estimator', 'fitted')} gives sharper ones from the same runs, "
        f"and {either('indices()', '--method indices')} from fewer."
    ]


def _dominated(result: Findings) -> list[str]:
    """A few huge outputs make an index and its interval agree with each other, and both wrong."""
    margin = result.sampling_margins("variance")[0]
    if (margin > 0.5 * result["variance"].value).double().mean() > 0.5:
        return [
            "A few runs cause most of the variance, or n is too small. Look for failure codes such "
            "as -9999 among the outputs; then use more runs, or the output's logarithm."
        ]
    return []
