"""What the tests of several packages share."""

from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch.testing import assert_close

import torchsa as sa

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"

# The methods that stand on the shared study, besides sobol, for a problem with a factor x1.
STREAMING = {
    "morris": sa.morris,
    "shapley": sa.shapley,
    "dgsm": sa.dgsm,
    "dgsm by differences": partial(sa.dgsm, mode="finite_differences"),
    "anova_components": partial(sa.anova_components, points=3, pairs=[("x1", "x2")]),
    "fixing_error": partial(sa.fixing_error, values={"x1": 0.5}),
}


def line(x):
    """With factors of equal variance, its indices are 0.2, 0.8, and 0 for any others."""
    return x[:, 0] + 2 * x[:, 1]


@contextmanager
def seeded(seed=0):
    """Fix the weights of the networks made inside, and leave torch's random state as it was."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        yield


def covered(result, name, exact):
    low, high = (end.numpy() for end in result.interval(name))
    return (low <= exact) & (exact <= high)


def assert_same_intervals(result, expected, names=None, **tolerances):
    """Of the named quantities, or else of all."""
    if names is None:
        assert result.quantities == expected.quantities
        names = expected.quantities
    for name in names:
        assert_close(result.interval(name), expected.interval(name), **tolerances)


def assert_same_study(result, expected):
    """The same rows gave the same numbers, at every size, up to the order of the sums."""
    assert (result.n, result.seed, result.dropped) == (expected.n, expected.seed, expected.dropped)
    for steps in zip((result, *result.history), (expected, *expected.history), strict=True):
        assert_same_intervals(*steps, rtol=1e-9, atol=1e-11)
