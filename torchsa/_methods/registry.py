"""Every method that gives a `Result`. Saved results and the command line find them here."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from torchsa._api.design import Design
from torchsa._api.result import Result, result_of
from torchsa._io.result_file import read_result
from torchsa._io.sources import FilePath
from torchsa._methods.chaos.run import CHAOS, chaos
from torchsa._methods.components import COMPONENTS, anova_components
from torchsa._methods.decisions.fixing_error import FIXING_ERROR, fixing_error
from torchsa._methods.dependent.shapley import SHAPLEY, ShapleyDesign, shapley
from torchsa._methods.dgsm import DGSM, dgsm
from torchsa._methods.distribution import OUTPUT_DISTRIBUTION, output_distribution
from torchsa._methods.fourier.efast import EFAST, EFASTDesign, efast
from torchsa._methods.fourier.fast import FAST, FASTDesign, fast
from torchsa._methods.fourier.rbd import RBD, RBDDesign, rbd
from torchsa._methods.given.delta import DELTA, delta
from torchsa._methods.given.from_data import FROM_DATA, from_data
from torchsa._methods.given.hsic import HSIC, hsic
from torchsa._methods.given.pawn import PAWN, pawn
from torchsa._methods.given.transport import TRANSPORT, transport
from torchsa._methods.indices.dependent import with_own_meanings
from torchsa._methods.indices.measures import INDICES
from torchsa._methods.indices.run import indices
from torchsa._methods.mapping import FACTOR_MAPPING, factor_mapping
from torchsa._methods.morris import MORRIS, MorrisDesign, morris
from torchsa._methods.sobol.design import SobolDesign
from torchsa._methods.sobol.measures import SOBOL
from torchsa._methods.sobol.run import sobol
from torchsa._results.measures import Measure, Method


class Entry(NamedTuple):
    method: Method
    function: Callable[..., Result]
    design: Callable[..., Design] | None = None  # for a model that runs elsewhere


REGISTRY = [
    Entry(INDICES, indices),
    Entry(SOBOL, sobol, SobolDesign),
    Entry(SHAPLEY, shapley, ShapleyDesign),
    Entry(RBD, rbd, RBDDesign),
    Entry(FAST, fast, FASTDesign),
    Entry(EFAST, efast, EFASTDesign),
    Entry(MORRIS, morris, MorrisDesign),
    Entry(DGSM, dgsm),
    Entry(FROM_DATA, from_data),
    Entry(CHAOS, chaos),
    Entry(DELTA, delta),
    Entry(PAWN, pawn),
    Entry(HSIC, hsic),
    Entry(TRANSPORT, transport),
    Entry(FACTOR_MAPPING, factor_mapping),
    Entry(FIXING_ERROR, fixing_error),
    Entry(COMPONENTS, anova_components),
    Entry(OUTPUT_DISTRIBUTION, output_distribution),
]


def entries() -> dict[str, Entry]:
    return {entry.method.name: entry for entry in REGISTRY}


def designs() -> dict[str, Callable[..., Design]]:
    return {entry.method.name: entry.design for entry in REGISTRY if entry.design}


def load(path: FilePath) -> Result:
    """Read a result that `Result.save` wrote. Nothing in the file is executed.

    Args:
        path: The JSON file, of at most 1 GiB.

    Returns:
        The result, with its tensors on the CPU.

    Raises:
        ValueError: If the file is damaged, of another kind, too large or of a newer format.
        OSError: If the file cannot be opened.

    Examples:
        >>> import torchsa as sa
        >>> f = sa.functions.linear([1, 2])
        >>> sa.sobol(f, f.problem, seed=0).save("result.json")
        >>> sa.load("result.json").total_order.numpy().round(2)
        array([0.2, 0.8])
    """
    return result_of(with_own_meanings(read_result(path, _measures_of)))


def _measures_of(name: str) -> Mapping[str, Measure]:
    return entries()[name].method.measure_of if name in entries() else {}
