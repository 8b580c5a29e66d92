"""Random balance designs (Tarantola, Gatelli and Mara 2006)."""

import math
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._checks import listing, switch, whole_number
from torchsa._engine.options import RunOptions
from torchsa._inputs.factors import Factors
from torchsa._methods.fourier.curves import FLAGS, REPLICATES, Curves
from torchsa._methods.fourier.design import CurveDesign, run_curves
from torchsa._methods.fourier.shares import Shares
from torchsa._methods.fourier.spectra import power_spectrum, transform_values
from torchsa._models.model import ModelFunction
from torchsa._results.measures import FIRST_ORDER, Method, aggregate
from torchsa._sampling.random import permuted

MUCH_MISSED = 0.02  # of the output's variance
STORED_PLACES = 2**21  # a change here changes what a seed gives

RBD = Method("rbd", (FIRST_ORDER, aggregate(FIRST_ORDER)), FLAGS)


def rbd(
    model: ModelFunction,
    problem: Problem,
    n: int = 1024,
    *,
    harmonics: int | None = None,
    bias_correction: bool = True,
    replicates: int = REPLICATES,
    **options: Unpack[RunOptions],
) -> Result:
    """First-order indices by random balance designs, in `replicates * n` runs for any k.

    All factors follow one periodic curve, each in its own random order. With the runs put back
    in a factor's order, its index is the share of the output's spectrum in the first harmonics.

    Args:
        model: A callable from `[rows, k]` to `[rows, *output_shape]`.
        problem: The factors, without groups.
        n: The points on one curve; more than 4 * harmonics.
        harmonics: How many make up a factor's effect. By default √n, and at least 6.
        bias_correction: Subtract what the other factors add to those harmonics by chance
            (Tissot and Prieur 2012).
        replicates: Independent designs, whose spread gives the intervals. 1 gives none.
        **options: The run options, such as `seed` and `batch_size`.

    Returns:
        A result with `first_order`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> sa.rbd(f, f.problem, seed=0).first_order.numpy().round(1)
        array([0.2, 0.8])

    References:
        Tarantola et al. (2006) and Tissot and Prieur (2012); see docs/bibliography.md.
    """
    curves = RBDCurves(
        factors_of(problem), n, options.get("seed"), harmonics, bias_correction, replicates
    )
    return run_curves(model, curves, options)


class RBDDesign(CurveDesign):
    """The rows that `rbd` runs with the same arguments: n for each replicate in turn.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> design = sa.RBDDesign(f.problem, seed=0)
        >>> design.analyze(f(design.samples())).first_order.numpy().round(1)
        array([0.2, 0.8])
    """

    def __init__(
        self,
        problem: Problem,
        n: int = 1024,
        seed: int | None = None,
        *,
        harmonics: int | None = None,
        bias_correction: bool = True,
        replicates: int = REPLICATES,
    ) -> None:
        curves = RBDCurves(factors_of(problem), n, seed, harmonics, bias_correction, replicates)
        super().__init__(problem, curves)
        self.bias_correction = curves.bias_correction


class RBDCurves(Curves):
    method, bridges_holes = RBD, True

    def __init__(
        self,
        factors: Factors,
        n: int,
        seed: int | None,
        harmonics: int | None,
        bias_correction: bool,
        replicates: int,
    ) -> None:
        super().__init__(factors, whole_number("n", n), seed, replicates)
        self.bias_correction = switch("bias_correction", bias_correction)
        default = max(math.isqrt(self.n), 6)
        self.harmonics = default if harmonics is None else whole_number("harmonics", harmonics)
        if self.n <= 4 * self.harmonics:
            raise ValueError(
                f"n={self.n} is too few points for {self.harmonics} harmonics, which would hold "
                "half of the variance or more by chance alone. The smallest that serves is "
                f"n={4 * self.harmonics + 1}, and a few hundred is better."
            )
        self.phases = self._draw_phases()
        self._keys = self._bits(1, self.replicates, self.varying)
        shape = self.replicates, self.varying, self.n
        self._stored = (
            self._bits(2, *shape).argsort() if math.prod(shape) <= STORED_PLACES else None
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"bias_correction": self.bias_correction}

    def _places(self, curve: np.ndarray, step: np.ndarray, factors: slice) -> np.ndarray:
        """Where rows lie on each factor's own cycle, `[..., factors]`.

        Small permutations are quicker to store. Large ones are computed, and take no memory.
        """
        if self._stored is not None:
            return self._stored[curve, factors, step]
        return permuted(step[..., None], self.n, self._keys[curve, factors])

    def turns(self, curve: np.ndarray, step: np.ndarray, device: torch.device) -> Tensor:
        places = self._places(curve, step, slice(None))
        return torch.from_numpy(places / self.n + self.phases[curve]).to(device)

    def bands(self, z: Tensor, curves: range, kept: np.ndarray | None) -> dict[str, Tensor]:
        # Closing the gaps leaves a shorter curve through the runs that did not fail.
        steps = np.arange(self.n) if kept is None else np.flatnonzero(kept)
        n, last = len(steps), self.harmonics
        farthest = min(4 * last, (last + n // 2) // 2)
        starts = np.arange(len(curves))[:, None, None] * self.n
        width, sums = max(transform_values(z.device) // z.numel(), 1), []
        for first in range(0, self.varying, width):
            places = self._places(np.array(curves)[:, None], steps, slice(first, first + width))
            order = starts + steps[places.swapaxes(1, 2).argsort()]
            rows = torch.from_numpy(order).flatten().to(z.device)
            power = power_spectrum(z.flatten(1).index_select(1, rows).view(-1, *order.shape))
            bands = power.tensor_split([last + 1, farthest + 1], -1)
            sums.append(torch.stack([band.sum(-1) for band in bands]))
        own, beyond, rest = torch.cat(sums, -1).double()
        # The other factors spread evenly over the n - 1 sines and cosines.
        chance = (beyond + rest) * (2 * last / (n - 1 - 2 * last))
        floor, watched = rest / (n - 1 - 2 * farthest), 2 * (farthest - last)
        # Past a jump, the slowest common decay, a quarter of the tail lies beyond the watched band.
        return {
            "first_order": own - chance if self.bias_correction else own,
            "chance": torch.zeros_like(own) if self.bias_correction else chance,
            "missed": (beyond - watched * floor) * (4 / 3),
            "missed_noise": floor * (4 / 3) * math.sqrt(2 * watched / self.replicates),
        }

    def add_indices(self, shares: Shares) -> None:
        shares.add(
            "first_order",
            lambda means: means["chance"] + (means["missed"] - means["missed_noise"]).clamp_min(0),
        )
        shares.report.warnings += self._truncation_note(shares)

    def _truncation_note(self, shares: Shares) -> list[str]:
        missed, noise = shares.of("missed"), shares.of("missed_noise").value
        if noise.is_meta or shares.has_lone_factor:
            return []
        spread = missed.std_error()
        assert spread is not None
        # The more factors and outputs there are, the further chance takes one of them.
        chance = noise * (4 + math.sqrt(math.log(noise.numel())))
        clear = missed.value > MUCH_MISSED + chance.maximum(3 * spread)
        if not clear.any():
            return []
        names = [self.factors.group_names[i] for i in clear.any(1).nonzero()[:, 0].tolist()]
        return [
            f"{self.harmonics} harmonics miss part of the effect of {listing(names)}: first_order "
            f"is too low by about {missed.value[clear].max():.2f}. Raise harmonics, and n with it."
        ]
