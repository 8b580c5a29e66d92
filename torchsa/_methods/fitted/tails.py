"""How much of an effect's variance may lie beyond the sample, `[groups, outputs]`.

Replicates agree with each other about a tail that none of them reaches, so their scatter lacks it.
The constants are empirical.
"""

from torch import Tensor

from torchsa._methods.fitted.estimate import TINY

SHORT_KURTOSIS, MIDDLE_KURTOSIS, LONG_KURTOSIS = 4, 6, 8  # of the steps
LONG_PART = 0.25  # of the fourth moment, that the largest step has in a long tail
STEPS_IN_TAIL = 2.5  # a long tail holds so many times the largest squared step


def unfitted(
    squares: Tensor, fourths: Tensor, kurtosis: Tensor, blocks: Tensor, misfit: Tensor
) -> Tensor:
    """In steps larger than any seen, as far as the fit lacks them. From the segments' means."""
    # In a long tail one step makes up most of the largest segment's lead.
    lead = (fourths.amax(0) - fourths.mean(0)).clamp_min(0) / len(fourths)
    part = lead / fourths.mean(0).clamp_min(TINY)  # it fades as blocks grow, if steps have a bound
    length = (1 - LONG_KURTOSIS / kurtosis.clamp_min(LONG_KURTOSIS)) * (part / LONG_PART).clamp(
        0, 1
    )
    lacking = (misfit / squares.mean(0).clamp_min(TINY)).sqrt()
    return STEPS_IN_TAIL * length * lacking * (lead * blocks).sqrt() / (2 * blocks)


def guessed(far_out: Tensor, kurtosis: Tensor, blocks: Tensor) -> Tensor:
    """In what the fit takes for granted there. `far_out` is from `Basis.far_out`."""
    whole, guess = far_out.unbind(1)
    length = ((kurtosis - SHORT_KURTOSIS) / (MIDDLE_KURTOSIS - SHORT_KURTOSIS)).clamp(0, 1)
    return length * (whole * guess).abs().sum(1) / (2 * blocks)
