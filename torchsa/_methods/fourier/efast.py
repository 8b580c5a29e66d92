"""The extended Fourier amplitude sensitivity test (Saltelli, Tarantola and Chan 1999)."""

import math
from typing import Unpack

import numpy as np
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._checks import require_fits, whole_number
from torchsa._engine.options import RunOptions
from torchsa._inputs.factors import Factors
from torchsa._methods.fourier.curves import FLAGS, REPLICATES, FrequencyCurves
from torchsa._methods.fourier.design import CurveDesign, run_curves
from torchsa._methods.fourier.spectra import power_spectrum
from torchsa._models.model import ModelFunction
from torchsa._results.measures import FIRST_ORDER, TOTAL_ORDER, Method, aggregate
from torchsa._sampling.random import permuted
from torchsa._wording import method

FEWEST_HARMONICS, DEFAULT_HARMONICS = 4, 6
DEFAULT_POINTS = 2**12
ROOM = 4  # slow frequencies to draw from for each factor, before more harmonics are worth having

EFAST = Method(
    "efast", (FIRST_ORDER, TOTAL_ORDER, aggregate(FIRST_ORDER), aggregate(TOTAL_ORDER)), FLAGS
)


def efast(
    model: ModelFunction,
    problem: Problem,
    n: int | None = None,
    *,
    harmonics: int | None = None,
    replicates: int = REPLICATES,
    **options: Unpack[RunOptions],
) -> Result:
    """First-order and total indices by extended FAST, in `replicates * k * n` runs.

    Each factor in turn oscillates fast, and the others slowly. Its first-order index is the share
    of the spectrum at its harmonics, and its total index all that is not at the low frequencies.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, without groups. Constant ones do not count in k.
        n: The points on one curve; more than 4 * harmonics**2 * (k - 1). None picks a size.
        harmonics: How many make up a factor's effect. By default at least 4, and more as n grows.
        replicates: Independent sets of curves, whose spread gives the intervals. 1 gives none.
        **options: The run options, such as `seed` and `batch_size`.

    Returns:
        A result with `first_order` and `total_order`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.product()
        >>> result = sa.efast(f, f.problem, seed=0)
        >>> result.first_order.numpy().round(2), result.total_order.numpy().round(2)
        (array([0.43, 0.43]), array([0.57, 0.57]))

    References:
        Saltelli et al. (1999); see docs/bibliography.md.
    """
    curves = EFASTCurves(factors_of(problem), n, options.get("seed"), harmonics, replicates)
    return run_curves(model, curves, options)


class EFASTDesign(CurveDesign):
    """The rows that `efast` runs with the same arguments: in each replicate, n for each factor.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`. On a
    factor's curve it oscillates fast, and the others slowly.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.product()
        >>> design = sa.EFASTDesign(f.problem, seed=0)
        >>> design.analyze(f(design.samples())).total_order.numpy().round(2)
        array([0.57, 0.57])
    """

    def __init__(
        self,
        problem: Problem,
        n: int | None = None,
        seed: int | None = None,
        *,
        harmonics: int | None = None,
        replicates: int = REPLICATES,
    ) -> None:
        curves = EFASTCurves(factors_of(problem), n, seed, harmonics, replicates)
        super().__init__(problem, curves)


class EFASTCurves(FrequencyCurves):
    method = EFAST

    def __init__(
        self,
        factors: Factors,
        n: int | None,
        seed: int | None,
        harmonics: int | None,
        replicates: int,
    ) -> None:
        super().__init__(factors, n, seed, replicates)
        k = self.per_replicate = self.varying
        others = max(k - 1, 1)
        require_fits(
            "The curves' settings", 128 * self.count * k, f"Use {method('sobol')} for so large a k."
        )
        if harmonics is not None:
            harmonics = whole_number("harmonics", harmonics, 2, 2**8)
        if n is None:
            needed = 4 * (harmonics or DEFAULT_HARMONICS) ** 2 * others
            self.n = max(1 << needed.bit_length(), DEFAULT_POINTS)
        most = math.isqrt((self.n - 1) // (4 * others))
        roomy = min(max(most // math.isqrt(ROOM), DEFAULT_HARMONICS), most, 2**8)
        self.harmonics = harmonics or max(roomy, FEWEST_HARMONICS)
        self._require_points(4 * self.harmonics**2 * others + 1, "factors would share a frequency")
        self._fast = (self.n - 1) // (2 * self.harmonics)
        # Spare room goes both to keeping slow frequencies apart and to keeping them slow.
        allowed = self._fast // (2 * self.harmonics)
        slow = min(allowed, math.isqrt(allowed * ROOM * others))
        column, studied = np.arange(k), np.arange(self.count)[:, None] % k
        place = (column - (column > studied)).clip(max=others - 1)
        drawn = 1 + permuted(place, slow, self._bits(1, self.count, 1))
        self.frequencies = np.where(column == studied, self._fast, drawn)
        self.phases = self._draw_phases()

    def bands(self, z: Tensor, curves: range, kept: np.ndarray | None) -> dict[str, Tensor]:
        fast, last, power = self._fast, self.harmonics, power_spectrum(z)
        harmonics = power[..., fast::fast][..., :last]
        first, total = harmonics.sum(2, True), power[..., fast // 2 + 1 :].sum(2, True)
        rest = (total - first).clamp_min(0)
        # Past a jump, the slowest common decay, the last octave kept equals all that follows.
        missed = harmonics[..., last // 2 :].sum(2, True).minimum(rest)
        # What lies near the cut between slow and fast shows how much crosses it.
        crossing = power[..., fast // 3 : 2 * fast // 3 + 1].sum(2, True)
        return {
            "first_order": first,
            "first_order_bias": missed + rest / fast,
            "total_order": total,
            "total_order_bias": crossing + missed / last,
        }
