"""The function with jumps, against a grid on which quadrature is exact."""

import torch
from numpy.testing import assert_allclose

from torchsa.functions import steps


def test_closed_form_agrees_with_a_grid():
    function = steps()
    thirds, tenths = ((torch.arange(n, dtype=torch.float64) + 0.5) / n for n in (3, 10))
    gauss = 0.5 + torch.tensor([-1, 1], dtype=torch.float64) / 12**0.5
    y = function(
        torch.stack(torch.meshgrid(thirds, tenths, tenths, gauss, gauss, indexing="ij"), -1)
    )
    variance = y.var(correction=0)

    def closed(*kept):
        return y.mean([i for i in range(5) if i not in kept]).var(correction=0) / variance

    assert_allclose([function.mean, function.variance], [y.mean(), variance])
    assert_allclose(function.first_order, [closed(i) for i in range(5)])
    assert_allclose(function.total_order, [y.var(i, False).mean() / variance for i in range(5)])
    assert_allclose(function.second_order[2, 3], closed(2, 3) - closed(2) - closed(3))
    assert function.second_order.count_nonzero() == 2
