"""Checkpoint files: safetensors, with a versioned JSON header and a checksum."""

import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.numpy
import torch
from torch import Tensor

from torchsa._io.atomic import atomic_write, remove_drafts

FORMAT = "torchsa-checkpoint"
VERSION = 2


@dataclass
class Snapshot:
    """A study's state: what study it is and how far it got, and its tensors."""

    header: dict[str, Any]
    tensors: dict[str, Tensor]
    path: Path | None = None  # that it was read from

    @property
    def position(self) -> tuple[int, int]:
        """The stage that the study is in, and the block that it has come to there."""
        return self.header["stage"], self.header["done"]

    def on_host(self) -> "Snapshot":
        """For sending, since a pickled tensor would arrive on its sender's GPU."""
        return Snapshot(self.header, {name: each.cpu() for name, each in self.tensors.items()})

    def continues(self, other: "Snapshot") -> bool:
        """Whether this is the same study as `other`, further on."""
        return (
            self.header["identity"] == other.header["identity"]
            and self.position > other.position
            and torch.equal(*(one.tensors["witness"].cpu().nan_to_num() for one in (self, other)))
        )


def write_checkpoint(path: Path, snapshot: Snapshot) -> None:
    arrays = {
        name: value.contiguous().numpy(force=True) for name, value in snapshot.tensors.items()
    }
    header = json.dumps(snapshot.header)
    metadata = {
        "format": FORMAT,
        "version": str(VERSION),
        "study": header,
        "sha256": _checksum(header, arrays),
    }
    remove_drafts(path)
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(arrays, metadata))


def read_checkpoint(path: Path) -> Snapshot | None:
    """The stored state, or None where a new checkpoint can be started."""
    if not path.exists():
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"Cannot write checkpoint {path}: its folder is missing or read-only.")
        return None
    if not path.is_file():
        raise ValueError(f"The checkpoint {path} must be a file, not a folder or a device.")
    damaged = (
        f"{path} is damaged or is not a torchsa checkpoint. It has been left untouched: restore "
        "it from a copy, or give another path to start again."
    )
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata["format"] != FORMAT:
                raise KeyError("format")
            version = int(metadata["version"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(damaged) from error
    if version > VERSION:
        raise ValueError(
            f"{path} has checkpoint format {version}, and this torchsa reads up to {VERSION}. "
            "Upgrade torchsa."
        )
    header = metadata.get("study", "")
    if version < 1 or metadata.get("sha256") != _checksum(header, arrays):
        raise ValueError(damaged)
    study = json.loads(header)
    if version == 1:
        study["stage"] = 0
        study["identity"].setdefault("method", "sobol")  # the only one that did not name itself
    return Snapshot(study, {name: torch.from_numpy(a.copy()) for name, a in arrays.items()}, path)


def _checksum(header: str, arrays: dict[str, Any]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {list(array.shape)}".encode())
        digest.update(array.data)
    return digest.hexdigest()
