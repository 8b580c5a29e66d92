"""The one result type of every method."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsa._io.checkpoint import Snapshot
from torchsa._io.result_file import write_result
from torchsa._results.dimension import EffectiveDimension, effective_dimension
from torchsa._results.findings import Findings
from torchsa._results.members import pooled
from torchsa._results.quantity import Quantity, critical_value
from torchsa._results.ranking import Ranking, rank_factors
from torchsa._results.selection import Output, narrowed, selected
from torchsa._views.frames import to_dataset, to_frame
from torchsa._views.html import as_html
from torchsa._views.plots.kinds import plot
from torchsa._views.table import as_text, summary_of

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes

# The attributes that are the findings' own.
_FACTS = """method names output_shape output_names n evaluations seed settings coordinates notes
dropped shortcut converged gradient_evaluations""".split()


class Result:
    """What a method found. Each name in `quantities` is a float64 tensor attribute.

    Indices have the shape `[len(names), *output_shape]`. docs/reference.md lists the quantities
    of each method.

    Attributes:
        names: The groups' names, one for each index.
        output_shape: The shape of one run's output.
        output_names: A name for each output, or None. `select` picks outputs by name.
        coordinates: The labels along any other axis of a quantity.
        method: The function that made the result.
        n: The size of the study.
        seed: With `n` and `settings`, it makes the same design again.
        settings: The method's options.
        evaluations: The model runs of the design.
        gradient_evaluations: The gradients that `indices` took besides, each of one output.
        dropped: The blocks of runs that were left out, for outputs that are not finite.
        shortcut: Whether a network's first layer was skipped.
        converged: Whether `tol` was met, or None without it.
        notes: The warnings that go with the numbers.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> result = sa.sobol(f, f.problem, seed=0)
        >>> result.names, result.evaluations, result.first_order.numpy().round(2)
        (('x1', 'x2'), 16384, array([0.2, 0.8]))
    """

    mean: Tensor
    variance: Tensor
    first_order: Tensor
    total_order: Tensor
    second_order: Tensor
    pair_total: Tensor
    _snapshot: Snapshot | None = None

    def __init__(
        self,
        *,
        method: str,
        names: Sequence[str],
        quantities: Mapping[str, Quantity],
        degrees_of_freedom: float,
        output_shape: Sequence[int],
        output_names: Sequence[str] | None,
        n: int,
        evaluations: int,
        seed: int | None,
        settings: Mapping[str, Any],
        coordinates: Mapping[str, Sequence[Any]] | None = None,
        notes: Sequence[str] = (),
        dropped: int = 0,
        shortcut: bool = False,
        converged: bool | None = None,
        history: Sequence["Result"] = (),
        gradient_evaluations: int = 0,
    ) -> None:
        given = locals()
        self._findings = Findings(
            **{name: given[name] for name in _FACTS},
            quantities=dict(quantities),
            degrees_of_freedom=degrees_of_freedom,
            history=[findings_of(step) for step in history],
        )

    @property
    def quantities(self) -> tuple[str, ...]:
        """The names of the estimates that this result holds."""
        return tuple(self._findings.quantities)

    @property
    def history(self) -> tuple["Result", ...]:
        """With `tol`, the result at each size of the study."""
        return tuple(map(result_of, self._findings.history))

    @property
    def members(self) -> tuple["Result", ...]:
        """For an `ensemble`, each member's own result, with the sampling error alone."""
        return tuple(map(result_of, self._findings.members))

    def std_error(self, name: str) -> Tensor:
        """The standard error of the named quantity.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> (result.std_error("total_order") < 0.01).tolist()
            [True, True]
        """
        return self._findings.std_error(name)

    def probable_error(self, name: str) -> Tensor:
        """The error that is exceeded half of the time: 0.6745 standard errors.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> round((result.probable_error("variance") / result.std_error("variance")).item(), 4)
            0.6745
        """
        return critical_value(0.5, math.inf) * self.std_error(name)

    def interval(self, name: str, confidence: float = 0.95) -> tuple[Tensor, Tensor]:
        """The low and high ends of the named quantity's confidence interval.

        It is symmetric, but for means of squares such as total indices, which reach further up.

        Args:
            name: One of `quantities`.
            confidence: The chance that the interval holds the true value.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> low, high = result.interval("total_order", confidence=0.99)
            >>> ((low < f.total_order) & (f.total_order < high)).tolist()
            [True, True]
        """
        return self._findings.interval(name, confidence)

    def select(self, output: Output) -> "Result":
        """The result of some of the outputs, with its aggregates taken over those alone.

        Args:
            output: A name, which is a key of a dict of outputs, a label along a named axis or one
                of `output_names`; or a list of names. Or labels by axis, as in `{"time": 2.5}`.
                Or a position: an index, a slice or a list, or a tuple with one for each axis.

        Examples:
            >>> import torchsa as sa
            >>> model = lambda x: {"sum": x[:, 0] + 2 * x[:, 1], "both": x}
            >>> result = sa.sobol(model, sa.Problem.uniform(2), seed=0)
            >>> result.select("sum").total_order.numpy().round(2)
            array([0.2, 0.8])
            >>> result.select("both").output_shape
            (2,)
        """
        return result_of(selected(self._findings, output))

    def ranking(
        self, by: str | None = None, confidence: float = 0.95, *, output: Output = None
    ) -> Ranking:
        """The factors from most to least important, with the places the intervals leave open.

        Args:
            by: The quantity to rank by. None takes `first_order`, or the method's main measure.
            confidence: The level of the intervals.
            output: Which of several outputs, by name or index. None takes their aggregate.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.ishigami()
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> result.ranking().names, result.ranking("total_order").names
            (('x2', 'x1', 'x3'), ('x1', 'x2', 'x3'))
        """
        findings, output = narrowed(self._findings, output)
        return rank_factors(findings, by, confidence, output)

    def effective_dimension(
        self, share: float = 0.99, *, output: Output = None
    ) -> EffectiveDimension:
        """How many factors, and what order of interaction, account for `share` of the variance.

        Args:
            share: A number between 0 and 1.
            output: Which of several outputs, by name or index.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.g()
            >>> sa.sobol(f, f.problem, seed=0).effective_dimension(share=0.9).truncation
            (2, 2)

        References:
            Saltelli et al. (2010), section 6.1; see docs/bibliography.md.
        """
        findings, output = narrowed(self._findings, output)
        return effective_dimension(findings, share, output)

    def to_pandas(self, name: str | None = None, confidence: float = 0.95) -> "pandas.DataFrame":
        """A frame of values, each with the `_low` and `_high` ends of its interval.

        Args:
            name: A quantity to give in long form. None gives a row for each factor and output.
            confidence: The level of the intervals.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> result.to_pandas()["total_order"].round(2).to_dict()
            {'x1': 0.2, 'x2': 0.8}
        """
        return to_frame(self._findings, name, confidence)

    def to_xarray(self, confidence: float = 0.95) -> "xarray.Dataset":
        """A dataset of every quantity, with the `_low` and `_high` ends of its interval.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> round(result.to_xarray()["total_order"].sel(factor="x2").item(), 2)
            0.8
        """
        return to_dataset(self._findings, confidence)

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: "Axes | None" = None,
        quantity: str | Sequence[str] | None = None,
        output: Output = None,
        factor: str | Sequence[str] | None = None,
        top: int | None = None,
        times: Any = None,
        shape: Sequence[int] | None = None,
        confidence: float = 0.95,
    ) -> "Axes":
        """Draw the result with matplotlib, and return the axes. docs/plots.md has the details.

        Args:
            kind: "indices", "interactions", "time", "map", "convergence", "main_effects",
                "morris", "distribution" or "mapping". None picks one that suits the result.
            ax: The axes to draw on. None makes a new figure.
            quantity: What to draw instead of the kind's usual quantity; "indices" takes several.
            output: Which of several outputs, as for `select`.
            factor: The factor, the list of factors, or the field to show.
            top: How many of the most important factors to show.
            times: For "time", the position of each output.
            shape: For "map", the image's rows and columns.
            confidence: The level of the intervals.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> result.plot(quantity="total_order").figure.savefig("indices.png")
        """
        findings, output = narrowed(self._findings, output)
        choices = {"quantity": quantity, "output": output, "factor": factor, "top": top}
        return plot(findings, kind, ax, confidence, times=times, shape=shape, **choices)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file, atomically, for `torchsa.load` to read.

        Examples:
            >>> import torchsa as sa
            >>> f = sa.functions.linear([1, 2])
            >>> result = sa.sobol(f, f.problem, seed=0)
            >>> result.save("result.json")
            >>> sa.load("result.json").total_order.equal(result.total_order)
            True
        """
        write_result(self._findings, path)

    def _repr_html_(self) -> str:
        return as_html(summary_of(self._findings))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return getattr(self._findings, name) if name in _FACTS else self._findings[name].value
        except ValueError as error:
            raise AttributeError(str(error)) from None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FACTS:  # in new findings, since a copy of the result shares the old
            name, value = "_findings", replace(self._findings, **{name: value})
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_FACTS, *self.quantities]

    def __repr__(self) -> str:
        return as_text(self._findings)


def result_of(findings: Findings, snapshot: Snapshot | None = None) -> Result:
    """The result that holds these findings, and the state that its study can go on from."""
    findings = pooled(findings) if findings.is_stacked else findings
    result = Result.__new__(Result)
    result._findings, result._snapshot = findings, snapshot
    return result


def findings_of(result: Result) -> Findings:
    return result._findings


def snapshot_of(result: Result | None) -> Snapshot | None:
    if result is None:
        return None
    if not isinstance(result, Result) or result._snapshot is None:
        raise ValueError(
            "resume must be a result that the same method returned in this program. To extend a "
            "study in another one, use checkpoint=path."
        )
    return result._snapshot
