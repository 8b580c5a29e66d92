"""An estimate as the mean of one value a segment, whose scatter gives its error."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsa._results.quantity import Quantity

# Of an overcount. The rest stays, since an estimate that is low by chance has a low error too.
CORRECTED = 0.5
TINY = torch.finfo(torch.float64).tiny


class Estimate(NamedTuple):
    """`values` is `[segments, ...]`. The others correct the squared error that their scatter gives.

    `overcount` is what the scatter counts twice, and `doubt` what it cannot show.
    """

    values: Tensor
    overcount: Tensor
    doubt: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Self:
        nothing = values.new_zeros(values.shape[1:])
        return cls(values, nothing, nothing)

    @classmethod
    def product(cls, left: Tensor, right: Tensor) -> Self:
        """The dot product of two means, from values `[segments, groups, length, outputs]`.

        The product of their two errors is all of the error where the means are 0. Each segment's
        value holds it once for either side, so the scatter overstates it.
        """
        segments = len(left)
        left, right = left - (centre := left.mean(0)), right - (other := right.mean(0))
        crossed = torch.einsum("rgmo,sgmo->gors", left, right).square().sum((2, 3))
        values = (centre * other).sum(1) + (left * other + right * centre).sum(2)
        return cls(values, crossed / (segments * (segments - 1)) ** 2, torch.zeros_like(crossed))

    @property
    def value(self) -> Tensor:
        return self.values.mean(0)

    @property
    def squared_error(self) -> Tensor:
        segments = len(self.values)
        scatter = (self.values - self.value).square().sum(0) / (segments * (segments - 1))
        spare = CORRECTED * self.overcount
        return (scatter - spare).maximum(scatter.minimum(spare)) + self.doubt

    def quantity(self) -> Quantity:
        return Quantity(self.value, self.squared_error.sqrt())

    def with_doubt(self, more: Tensor) -> Self:
        return self._replace(doubt=self.doubt + more)

    def over(self, whole: Tensor) -> Self:
        """As a share of the mean of `whole`, whose error partly cancels this one's."""
        size = whole.mean(0)
        share = self.value / size
        values = share + (self.values - share * whole[:, None]) / size
        return type(self)(values, self.overcount / size**2, self.doubt / size**2)

    def weighted_sum(self, weights: Tensor) -> Self:
        """Over the outputs, which stay as an axis of one."""
        values, overcount, doubt = (
            x.sum(-1, keepdim=True)
            for x in (
                self.values * weights,
                self.overcount * weights**2,
                self.doubt.sqrt() * weights,
            )
        )
        return type(self)(values, overcount, doubt.square())


def segment_values(sums: Tensor, counts: Tensor) -> Tensor:
    """Values whose plain mean is the pooled one, and which stray less for a shorter segment."""
    counts = counts.reshape(*counts.shape, *[1] * (sums.ndim - counts.ndim))
    typical = counts.mean(0).clamp_min(1 / len(counts))
    return torch.addcmul(sums, typical - counts, sums.mean(0) / typical).div_(typical)
