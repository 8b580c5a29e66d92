"""Plans whose blocks are one row of a Sobol' sample followed by altered copies of it."""

from typing import Any

from torch import Tensor

from torchsa._checks import MAX_REPLICATES, whole_number
from torchsa._engine.batch import Piece
from torchsa._engine.plan import Plan, checked_size
from torchsa._inputs.factors import Factors
from torchsa._results.measures import Method
from torchsa._sampling.layout import Layout, Part
from torchsa._sampling.seeds import resolve_seed
from torchsa._sampling.sobol import SobolPoints


def sample_plan(
    method: Method,
    factors: Factors,
    n: int,
    seed: int | None,
    replicates: int | None = None,
    *,
    rows: int = 1,
    matrices: int = 1,
    settings: dict[str, Any] | None = None,
    **fields: Any,
) -> Plan:
    """A block holds its row of the sample `rows` times, for the plan's other `fields` to alter."""
    n, seed = checked_size(n), resolve_seed(seed)
    if replicates is not None:
        replicates = whole_number("replicates", replicates, 2, min(n, MAX_REPLICATES))
    points = SobolPoints(
        len(factors),
        matrices,
        seed,
        pairing=matrices > 1,
        replicates=replicates or 1,
        has_fields=factors.layout.has_fields,
    )
    layout = fields.pop("layout", None) or Layout([Part(0, copies=rows)], factors.group_of)
    settings = {**(settings or {}), "replicates": replicates}
    return Plan(method, factors, n, seed, layout, points.draw, settings, replicates, **fields)


def sample_sums(piece: Piece) -> dict[str, Tensor]:
    """The sums for the mean and the variance, from the unaltered rows."""
    first = piece.z[:, :, 0]
    return {"a": first.sum(1), "a*a": first.square().sum(1)}
