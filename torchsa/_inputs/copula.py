"""The Gaussian copula as a user states it, and its checks."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from torchsa._checks import listing, one_of, require_fits, suggestion
from torchsa._inputs.base import as_float, as_floats
from torchsa._inputs.columns import Columns
from torchsa._inputs.dependence import Cluster, Correlations

# From each kind of correlation to that of the normal scores.
KINDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "normal": lambda r: r,
    "spearman": lambda r: 2 * np.sin(math.pi / 6 * r),
    "kendall": lambda r: np.sin(math.pi / 2 * r),
}
ROUND_OFF = 1e-6  # that a matrix computed in float32 may have
LEAST_EIGENVALUE = 1e-10


class GaussianCopula:
    """Correlations between a problem's factors, whatever their distributions.

    Each factor keeps its distribution F, and its normal score Φ⁻¹(F(x)) is jointly normal with
    the others'. Factors that are not named are independent of the rest.

    Args:
        correlation: A mapping such as `{("a", "b"): 0.5}`; a data frame labelled with some of
            the factors; or a matrix over all of them, in the problem's order.
        kind: What is given: the correlation of the "normal" scores, which for normal factors is
            their own, or the "spearman" or "kendall" rank correlation.

    Examples:
        >>> import torchsa as sa
        >>> factors = {"a": sa.Normal(0, 1), "b": sa.Normal(0, 1)}
        >>> problem = sa.Problem(factors, dependence=sa.GaussianCopula({("a", "b"): 0.5}))
        >>> round(sa.output_distribution(lambda x: x.sum(1), problem, seed=0).variance.item(), 1)
        3.0
    """

    def __init__(self, correlation: Any, kind: str = "normal") -> None:
        if str(kind).lower() == "pearson":  # which is spelled nearly like "spearman"
            raise ValueError(
                "Pearson's correlations set the copula only for normal factors: for those, pass "
                'kind="normal". For others, give rank correlations, with kind="spearman".'
            )
        self._kind = one_of("kind", kind, KINDS)
        read = _from_pairs if isinstance(correlation, Mapping) else _from_matrix
        self._labels, self._matrix = read(correlation)

    def __repr__(self) -> str:
        return f"GaussianCopula({self._matrix.nnz // 2:,} correlated pairs, kind={self._kind!r})"


def correlations_of(copula: Any, layout: Columns) -> Correlations:
    """The copula over these columns, in clusters that are independent of each other."""
    if not isinstance(copula, GaussianCopula):
        raise ValueError(
            f"dependence must be a GaussianCopula, not a {type(copula).__name__}. Wrap "
            'correlations as in GaussianCopula({("a", "b"): 0.5}), or use Problem.from_data.'
        )
    labels, matrix, kind = copula._labels, copula._matrix, copula._kind  # noqa: SLF001
    columns = _columns(labels, matrix.shape[0], layout)
    _, cluster_of = connected_components(matrix, directed=False)
    order, clusters = np.lexsort((columns, cluster_of)), []
    matrix, columns = matrix[order][:, order], columns[order]
    for start, stop in itertools.pairwise([0, *np.bincount(cluster_of).cumsum().tolist()]):
        if (size := stop - start) > 1:
            require_fits("A cluster of correlated factors", 8 * size**2, "Correlate fewer.")
            normal = KINDS[kind](matrix[start:stop, start:stop].toarray()) + np.eye(size)
            if (least := np.linalg.eigvalsh(normal)[0]) < LEAST_EIGENVALUE:
                raise _impossible(layout.names(columns[start:stop]), least, kind)
            clusters.append(Cluster(columns[start:stop], normal))
    return Correlations(clusters)


def _impossible(names: Sequence[str], least: float, kind: str) -> ValueError:
    converted = "" if kind == "normal" else f", once converted from kind={kind!r}"
    return ValueError(
        f"The correlations of {listing(names)} are not positive definite{converted}: the least "
        f"eigenvalue is {least:.2g}. They contradict each other, or make one factor a function of "
        "the others. Pairs that are not given count as 0, so give those too, or weaken some."
    )


def _columns(labels: Sequence[Any] | None, count: int, layout: Columns) -> np.ndarray:
    if labels is None:
        if count != layout.count:
            raise ValueError(
                f"The correlation matrix is {count:,} by {count:,}, but there are "
                f'{layout.count:,} factors. For only some, name them: {{("a", "b"): 0.5}}.'
            )
        return np.arange(count)
    columns = []
    for label in labels:
        if (span := layout.find(label)) is None:
            hint = suggestion(label, layout.spans)
            raise ValueError(f"The correlations name {label!r}, which is no factor.{hint}")
        if len(span) > 1:
            raise ValueError(
                f"The correlations name the field {label!r}. Name its elements, such as "
                f"{layout.name(span[0])!r}, or give a matrix over all columns."
            )
        columns.append(span[0])
    if len(set(columns)) < len(columns):
        raise ValueError("The correlations name one factor twice. Name it once, in one spelling.")
    return np.array(columns, dtype=np.int64)


def _from_pairs(pairs: Mapping[Any, Any]) -> tuple[list[Any], csr_array]:
    """The names, and the correlations between them without the diagonal."""
    places: dict[Any, int] = {}
    entries: dict[tuple[int, int], float] = {}
    for pair, given in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f'A key must be two different names, as ("a", "b"), not {pair!r}.')
        i, j = (places.setdefault(name, len(places)) for name in pair)
        if not abs(value := as_float(given)) < 1:
            raise _out_of_range(pair, given)
        if entries.get((i, j), value) != value:
            raise ValueError(f"{pair!r} is given as {entries[i, j]} and as {value}. Give it once.")
        entries[i, j] = entries[j, i] = value
    where = np.array(list(entries), dtype=np.int64).reshape(-1, 2).T
    matrix = coo_array((list(entries.values()), tuple(where)), shape=(len(places),) * 2).tocsr()
    matrix.eliminate_zeros()
    return list(places), matrix


def _from_matrix(given: Any) -> tuple[list[Any] | None, csr_array]:
    """Any labels, and the correlations without the diagonal."""
    labels = None
    if hasattr(given, "columns") and list(given.columns) != list(range(given.shape[1])):
        labels, rows = list(given.columns), list(getattr(given, "index", ()))
        if rows != list(range(len(rows))) and rows != labels:
            raise ValueError(
                "The correlations' rows and columns must have the same labels, in turn."
            )
    try:
        matrix = as_floats(given)
    except ValueError:
        raise ValueError("correlation must be a square matrix of numbers, or pairs.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"correlation must be a square matrix, not of shape {list(matrix.shape)}, or pairs "
            'such as {("a", "b"): 0.5}. For data, use Problem.from_data(x, dependence="copula").'
        )

    def first(mask: np.ndarray) -> tuple[tuple[Any, ...], float]:
        place = tuple(np.argwhere(mask)[0].tolist())
        return tuple(labels[i] for i in place) if labels else place, float(matrix[place])

    if (abs(matrix.diagonal() - 1) > ROUND_OFF).any():
        raise ValueError(
            "A correlation matrix has ones on its diagonal. If this is a covariance, divide each "
            "entry by its two standard deviations, and give those to the factors."
        )
    np.fill_diagonal(matrix, 0)
    if (is_wrong := ~(abs(matrix) < 1)).any():
        raise _out_of_range(*first(is_wrong))
    if (is_uneven := abs(matrix - matrix.T) > ROUND_OFF).any():
        pair, value = first(is_uneven)
        raise ValueError(
            f"The correlation matrix is not symmetric: {pair!r} is {value:g}, and its mirror "
            "image is not. Fill in both triangles."
        )
    return labels, csr_array((matrix + matrix.T) / 2)


def _out_of_range(pair: tuple[Any, ...], value: Any) -> ValueError:
    return ValueError(
        f"The correlation of {pair!r} must be a number strictly between -1 and 1, not {value!r}. "
        "If one factor determines the other, leave one out and compute it in the model."
    )
