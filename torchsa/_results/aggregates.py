"""An index's aggregate over some outputs, from the findings of each."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsa._results.findings import Findings
from torchsa._results.quantity import Quantity

AGGREGATE = "aggregate_"


def aggregated(result: Findings, name: str) -> Quantity:
    """An index's mean over the outputs that vary, weighted by the variances that it is a share of.

    How the outputs' errors go together is no longer known, so they are taken to add up.
    """
    index = result[name.removeprefix(AGGREGATE)]
    shares = index.value.flatten(1)
    varies = ~shares.isnan().all(0)
    sizes = _whole(result).where(varies, 0)
    mean = shares.nan_to_num(0) @ (sizes / sizes.sum())

    def error() -> Tensor:
        own = result.sampling_error(name.removeprefix(AGGREGATE)).flatten(1) * sizes.abs()
        of_weights = (shares - mean[:, None]).abs() * _error_of_whole(result)
        return (own + of_weights).where(varies, 0).sum(1).detach() / sizes.sum().abs().detach()

    values = [member[name].value for member in result.members] or [mean]
    known_error = None if index.error is None else error
    return replace(index, value=torch.stack(values).mean(0), error=known_error, per_output=False)


def _whole(result: Findings) -> Tensor:
    """Each output's variance, less any noise that has been taken out of its indices."""
    variance = result["variance"].value
    noise = result["noise_share"].value if "noise_share" in result.quantities else 0
    return (variance * (1 - noise)).flatten()


def _error_of_whole(result: Findings) -> Tensor:
    error = result.sampling_error("variance")
    if "noise_share" in result.quantities:
        error = error + result["variance"].value * result.sampling_error("noise_share")
    return error.flatten()
