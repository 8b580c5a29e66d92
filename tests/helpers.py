"""What the tests of several packages share."""

from functools import partial
from pathlib import Path

import torchsa as sa

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"

# The methods that stand on the shared study, besides sobol, for a problem with a factor x1.
STREAMING = {
    "morris": sa.morris,
    "dgsm": sa.dgsm,
    "dgsm by differences": partial(sa.dgsm, mode="finite_differences"),
    "anova_components": partial(sa.anova_components, points=3, pairs=[("x1", "x2")]),
    "fixing_error": partial(sa.fixing_error, values={"x1": 0.5}),
}
