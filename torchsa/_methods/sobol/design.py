"""The pick-freeze design, for use with a model at hand or one that runs elsewhere."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from torch import Tensor

from torchsa._api.design import Design
from torchsa._api.problem import Problem, factors_of
from torchsa._api.result import Result
from torchsa._checks import known_keywords
from torchsa._engine.options import OnInvalid
from torchsa._engine.plan import Points
from torchsa._engine.stored import StoredRuns
from torchsa._methods.sobol.order import check_run_order
from torchsa._methods.sobol.pick_freeze import PickFreeze
from torchsa._methods.sobol.ranked import ranked_report
from torchsa._methods.sobol.recovery import recover_layout
from torchsa._methods.sobol.settings import Settings
from torchsa._models.labels import GivenNames
from torchsa._sampling.seeds import resolve_seed
from torchsa._wording import either, option


class SobolDesign(Design):
    """The rows that `sobol` runs with the same problem, n, seed and design options.

    Get them with `samples`, run the model anywhere, and pass its outputs to `analyze`. Each
    block of rows is A, AB_1..AB_k, [BA_1..BA_k], B, as in SALib.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> design = sa.SobolDesign(f.problem, n=1024, seed=0)
        >>> design.analyze(f(design.samples())).total_order.numpy().round(2)
        array([0.2, 0.8])
    """

    _comparable = "in a block"

    def __init__(
        self, problem: Problem, n: int = 4096, seed: int | None = None, **options: Any
    ) -> None:
        known_keywords(options, Settings.__dataclass_fields__, "design option")
        factors = factors_of(problem, "in groups")
        self._rows = PickFreeze(factors, n, resolve_seed(seed), Settings(**options))
        super().__init__(problem, self._rows.plan)

    @classmethod
    def from_samples(cls, problem: Problem, x: Any) -> Self:
        """The design whose rows are `x`, made by SALib or by `samples`.

        The layout is recovered from the rows, and every row is checked against it.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> x = sa.SobolDesign(f.problem, n=1024, seed=0).samples()
            >>> sa.SobolDesign.from_samples(f.problem, x).analyze(f(x)).total_order.numpy().round(2)
            array([0.2, 0.8])
        """
        settings, given = recover_layout(factors_of(problem, "in groups"), x)
        design = cls(problem, 2, seed=0, **settings.record())
        place = partial(_given_values, given)
        design._rows.plan = replace(design._plan, n=len(given), seed=None, place=place)
        Design.__init__(design, problem, design._rows.plan)
        return design

    def analyze(
        self,
        y: Any,
        *,
        estimator: str | Sequence[str] | None = None,
        centered: bool | None = None,
        transform: str | None = None,
        second_order: bool | None = None,
        pair_totals: bool | None = None,
        on_invalid: OnInvalid = "raise",
        output_names: GivenNames = None,
        check_order: bool = True,
        run_ids: Any = None,
    ) -> Result:
        """The indices from outputs `y`, `[evaluations, *output_shape]`, in the rows' order.

        The first five options replace the design's own, as far as its rows allow. `run_ids` give
        each output's row, counted from any start, if the order is another. Outputs that plainly do
        not follow the rows are refused, unless `check_order` is False.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> design = sa.SobolDesign(f.problem, n=1024, seed=0)
            >>> y = f(design.samples())
            >>> design.analyze(y, estimator="martinez").first_order.numpy().round(2)
            array([0.2, 0.8])
        """
        changes: dict[str, Any] = {
            "estimator": estimator,
            "centered": centered,
            "transform": transform,
            "second_order": second_order,
            "pair_totals": pair_totals,
        }
        changes = {name: value for name, value in changes.items() if value is not None}
        settings = replace(self._rows.settings, **changes)
        if not set(settings.parts) <= set(self._plan.layout.parts):
            asked = ", ".join(option(name, value) for name, value in changes.items())
            remedy = either("pass it to SobolDesign", "give it to `torchsa sample`")
            raise ValueError(f"{asked} needs rows that this design lacks: {remedy}.")
        analysis = self._rows.analysis(settings)
        y, output_names = self._in_order(y, run_ids, output_names, check_order)
        runs = StoredRuns(analysis.plan, y, on_invalid, output_names, analysis.transform)
        if check_order and settings.has_b:
            check_run_order(runs)
        report = (
            ranked_report(analysis, runs) if settings.transform == "rank" else analysis.of(runs)
        )
        return self._result(report, has_ids=run_ids is not None)


def _given_values(given: Tensor, points: Points) -> Tensor:
    return given[points.start : points.stop].to(points.dtype)
