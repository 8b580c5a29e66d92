"""The keyword options of every function that runs a model."""

import os
from typing import Any, Literal, TypedDict

import torch

from torchsa._models.labels import GivenNames

OnInvalid = Literal["raise", "drop"]


class RunOptions(TypedDict, total=False):
    """See "Run options" in docs/reference.md."""

    seed: int | None
    device: torch.device | str | None
    dtype: torch.dtype | None
    batch_size: int | None
    on_invalid: OnInvalid
    progress: bool | None
    shortcut: bool | None
    output_names: GivenNames


class LongOptions(RunOptions, total=False):
    """Those of a study that can be resumed and shared; see docs/long-studies.md."""

    resume: Any
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float
    check_model: bool
    process_group: Any


class StudyOptions(LongOptions, total=False):
    """Those of a method that streams."""

    tol: float | None
    max_evaluations: int | None
