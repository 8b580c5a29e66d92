"""Sums of products of outputs, from those of the last layer's inputs.

An output is a weighted sum of hidden values, so a sum of products of outputs is a quadratic form
in the hidden values' sums of products. Those are few, and only they are summed over the blocks.
"""

import torch
from torch import Tensor

from torchsa._devices import CPU_CALL_VALUES
from torchsa._engine.batch import (
    Arrangement,
    Batch,
    Piece,
    Reducer,
    by_block,
    degree_of,
    scale_above,
    standardised,
)
from torchsa._engine.evaluators.shortcut.last_layer import Factored
from torchsa._engine.plan import Points

FEWEST_OUTPUTS = 64
# A sum of squares may be this many times smaller than its terms. It is also good enough if those
# are within this share of the output's own squares, since an index then moves by about 1e-8.
MOST_CANCELLATION, NEGLIGIBLE_SHARE = 32, 1 / 8


def pays(width: int, outputs: int, blocks_per_segment: int) -> bool:
    """Whether this beats making and summing the outputs, by rough costs per row."""
    if blocks_per_segment < width:
        return False
    return width**2 * (6 + 2 * outputs / blocks_per_segment) < outputs * (2 * width + 100)


def has_exact_products() -> bool:
    """Whether the CPU's matrix products keep every digit, as they do unless told otherwise."""
    matmul = getattr(torch.backends.mkldnn, "matmul", None)  # older releases have one setting
    setting = torch.get_float32_matmul_precision() if matmul is None else matmul.fp32_precision
    return setting in ("highest", "ieee", "none")


class HiddenBatch(Batch):
    """A batch whose `y` holds the last layer's inputs, `[blocks, rows, width]`.

    A quadratic form loses twice as many digits as its output does when weights cancel. Outputs
    where that would show are made after all, and counted as `made`.
    """

    made = 0

    def __init__(self, points: Points, factored: Factored) -> None:
        hidden, weight, bias = factored
        super().__init__(points.start, by_block(hidden, points.plan.layout.rows), points)
        self._weight, self._bias = weight.flatten(1).contiguous(), bias.flatten()
        self._middle = self.y[:, 0].mean(0)
        radius = torch.maximum(hidden.amax(0) - self._middle, self._middle - hidden.amin(0))
        self._unit = scale_above(radius, hidden.dtype).where(radius > 0, 0)
        self._centre = self._middle.double() @ self._weight.double() + self._bias
        self.peak = (self._centre.abs() + radius @ self._weight.abs()).to(hidden.dtype)

    def outputs_of(self, y: Tensor) -> Tensor:
        return y @ self._weight + self._bias

    def totals(self) -> Tensor:
        return self.y @ self._weight.sum(1) + self._bias.sum()

    def reduce(
        self, reducer: Reducer, arranged: Arrangement, shift: Tensor, scale: Tensor
    ) -> dict[str, Tensor]:
        y = arranged(self.y)
        # The hidden values, each centred and within ±1, and a last one that is always 1.
        z = y.new_empty(*y.shape[:-1], y.shape[-1] + 1)
        inverse = self._unit.reciprocal().nan_to_num_(0, 0)
        torch.addcmul(-self._middle * inverse, y, inverse, out=z[..., :-1])
        z[..., -1] = 1
        weight = torch.cat([self._weight * self._unit[:, None], (self._centre - shift)[None]])
        weight = (weight / scale).to(y.dtype)

        hidden = reducer(Piece(z, self, arranged, scale, _outer_products))
        matrices = {name: term for name, term in hidden.items() if degree_of(name) == 2}
        terms = dict(zip(matrices, _quadratic_forms([*matrices.values()], weight), strict=True))
        terms |= {name: term @ weight for name, term in hidden.items() if name not in matrices}

        doubtful = _doubtful(matrices, weight, terms).nonzero()[:, 0]
        self.made = max(self.made, len(doubtful))
        step = max(CPU_CALL_VALUES // y.shape[:-1].numel(), 1)
        for some in doubtful.split(step) if len(doubtful) else ():
            z = standardised(y @ self._weight[:, some] + self._bias[some], shift[some], scale[some])
            for name, term in reducer(Piece(z, self, arranged, scale[some])).items():
                terms[name][..., some] = term.to(y.dtype)
        return terms


def _doubtful(matrices: dict[str, Tensor], weight: Tensor, terms: dict[str, Tensor]) -> Tensor:
    """Which outputs have a sum of squares that cancels. In the others, none stays below 0."""
    negligible, squared = NEGLIGIBLE_SHARE * terms["a*a"].sum(0), weight.square()
    is_good = []
    for name, matrix in matrices.items():
        if len(set(name.split("*"))) == 1:
            uncancelled = matrix.diagonal(0, 2, 3).sum(0) @ squared
            found = terms[name].clamp_min_(0).sum(0)
            is_good.append(uncancelled <= MOST_CANCELLATION * found + negligible)
    return ~torch.cat(is_good).all(0)


def _outer_products(left: Tensor, right: Tensor) -> Tensor:
    """Their sums over the blocks, `[segments, rows, width, width]`, or the transposes."""
    left, right = sorted([left, right], key=lambda factor: factor.shape[2])
    if left.shape[2] == 1:
        return (right.flatten(2).mT @ left[:, :, 0]).unflatten(1, right.shape[2:])
    out = left.new_empty(len(left), *left.shape[2:], left.shape[3])
    for one, other, segment in zip(left, right, out, strict=True):
        torch.bmm(one.permute(1, 2, 0), other.transpose(0, 1), out=segment)
    return out


def _quadratic_forms(matrices: list[Tensor], weight: Tensor) -> tuple[Tensor, ...]:
    """wᵀ M w for each column w of `weight`, and each M in `[segments, rows, width, width]`.

    Pairing each unit with the next half of the units, in a circle, meets every pair once.
    """
    width = len(weight)
    unit = torch.arange(width, device=weight.device)
    partner = (unit + unit[: width // 2 + 1, None]) % width
    symmetric = torch.cat([matrix + matrix.mT for matrix in matrices], 1).flatten(2)
    places = (unit * width + partner).view(1, 1, -1)
    folded = symmetric.gather(2, places.expand(*symmetric.shape[:2], -1))
    folded[..., :width] /= 2
    if width % 2 == 0:  # units that face each other meet twice
        folded[..., -width:] /= 2
    forms = []
    for part in weight.split(max(CPU_CALL_VALUES // partner.numel(), 16), 1):
        circle = torch.cat([part, part[: width // 2]]).unfold(0, width, 1).mT
        products = torch.mul(circle, part, out=part.new_empty(circle.shape))
        forms.append(folded @ products.flatten(0, 1))
    return torch.cat(forms, 2).split([matrix.shape[1] for matrix in matrices], 1)
