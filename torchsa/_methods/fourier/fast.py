"""The classic Fourier amplitude sensitivity test (Cukier et al. 1973)."""

from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._checks import whole_number
from torchsa._engine.options import RunOptions
from torchsa._inputs.factors import Factors
from torchsa._methods.fourier.curves import FLAGS, REPLICATES, FrequencyCurves
from torchsa._methods.fourier.design import CurveDesign, run_curves
from torchsa._methods.fourier.frequencies import free_frequencies
from torchsa._methods.fourier.spectra import power_spectrum
from torchsa._models.model import ModelFunction
from torchsa._results.measures import FIRST_ORDER, Method, aggregate
from torchsa._wording import method

FEWEST_HARMONICS, MOST_HARMONICS = 4, 32
DEFAULT_POINTS, SEARCHED_POINTS = 2**13, 2**22

FAST = Method("fast", (FIRST_ORDER, aggregate(FIRST_ORDER)), FLAGS)


def fast(
    model: ModelFunction,
    problem: Problem,
    n: int | None = None,
    *,
    harmonics: int | None = None,
    replicates: int = REPLICATES,
    **options: Unpack[RunOptions],
) -> Result:
    """First-order indices by classic FAST, in `replicates * n` runs.

    Each factor oscillates at its own frequency. Its index is the share of the output's spectrum
    at the first multiples of that frequency.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, without groups.
        n: The points on one curve. None picks a size that serves, which grows quickly with k.
        harmonics: How many make up a factor's effect, and the order to which the frequencies
            are free of interference. By default as many as n allows, and at least 4.
        replicates: Independent curves, whose spread gives the intervals. 1 gives none.
        **options: The run options, such as `seed` and `batch_size`.

    Returns:
        A result with `first_order`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> sa.fast(f, f.problem, seed=0).first_order.numpy().round(2)
        array([0.2, 0.8])

    References:
        Cukier et al. (1973); see docs/bibliography.md.
    """
    curves = FASTCurves(factors_of(problem), n, options.get("seed"), harmonics, replicates)
    return run_curves(model, curves, options)


class FASTDesign(CurveDesign):
    """The rows that `fast` runs with the same arguments: n for each replicate in turn.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> design = sa.FASTDesign(f.problem, seed=0)
        >>> design.analyze(f(design.samples())).first_order.numpy().round(2)
        array([0.2, 0.8])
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
        curves = FASTCurves(factors_of(problem), n, seed, harmonics, replicates)
        super().__init__(problem, curves)


class FASTCurves(FrequencyCurves):
    method = FAST

    def __init__(
        self,
        factors: Factors,
        n: int | None,
        seed: int | None,
        harmonics: int | None,
        replicates: int,
    ) -> None:
        super().__init__(factors, n, seed, replicates)
        k, order = self.varying, FEWEST_HARMONICS if harmonics is None else harmonics
        self.harmonics = whole_number("harmonics", order, 2, MOST_HARMONICS)
        frequencies = free_frequencies(k, self.harmonics, SEARCHED_POINTS)
        if len(frequencies) < k:
            raise ValueError(
                f"{k:,} frequencies free of interference to order {self.harmonics} need a curve "
                f"of more than {SEARCHED_POINTS:,} points. Use {method('rbd')}, which gives the "
                "same indices for any number of factors."
            )
        fewest = 2 * self.harmonics * frequencies[-1] + 1
        if n is None:
            self.n = max(1 << (fewest - 1).bit_length(), DEFAULT_POINTS)
        self._require_points(fewest, "their frequencies would interfere")
        while harmonics is None and self.harmonics < MOST_HARMONICS:
            finer = free_frequencies(k, self.harmonics + 1, min(self.n, SEARCHED_POINTS))
            if len(finer) < k:
                break
            self.harmonics, frequencies = self.harmonics + 1, finer
        # Dealt out anew on each curve, so that interference of higher order shows as spread.
        deal = self._bits(1, self.replicates, k).argsort(kind="stable")
        self.frequencies, self.phases = np.array(frequencies)[deal], self._draw_phases()

    def bands(self, z: Tensor, curves: range, kept: np.ndarray | None) -> dict[str, Tensor]:
        last, power = self.harmonics, power_spectrum(z)
        bins = self.frequencies[curves, :, None] * np.arange(1, 2 * last + 1) % self.n
        bins = np.minimum(bins, self.n - bins)
        # A harmonic that folds onto a kept one tells nothing; frequency 0 holds no variance.
        bins[..., last:] *= ~np.isin(bins[..., last:], bins[..., :last])
        index = torch.from_numpy(bins).to(z.device).flatten(1).expand(len(z), -1, -1)
        own, beyond = power.gather(2, index).unflatten(2, (-1, 2, last)).sum(4).unbind(3)
        unassigned = (power.sum(2, True) - own.sum(2, True)).clamp_min(0)
        # Past a jump, the slowest common decay, the next octave holds half of the tail.
        stray = 2 * beyond + unassigned / int(self.frequencies.max())
        return {"first_order": own, "first_order_bias": stray}
