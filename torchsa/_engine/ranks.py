"""The ranks that share a study. With no process group, a team of one."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, distributed

from torchsa._engine.sums import Sums

T = TypeVar("T")


def as_current(device: torch.device) -> AbstractContextManager[object]:
    """NCCL sends from the current GPU, which is the first on every rank unless it is set."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def served_device(group: Any, own: torch.device) -> torch.device:
    """The device from which a group can send a tensor: the tensor's own, if possible."""
    # Such as "cpu:gloo,cuda:nccl", whatever name the group was started under.
    served = [part.partition(":")[0] for part in distributed.get_backend_config(group).split(",")]
    return own if own.type in served else torch.device("cpu" if "cpu" in served else served[0])


class Team:
    """Collective steps, which every rank must take in the same order."""

    def __init__(self, group: Any) -> None:
        if group is not None and not (
            distributed.is_available() and isinstance(group, distributed.ProcessGroup)
        ):
            raise ValueError(
                f"process_group must be a group that this rank belongs to, not {group!r}. Call "
                "torch.distributed.init_process_group(), then pass torch.distributed.group.WORLD."
            )
        self._group: Any = group
        self.rank = 0 if group is None else distributed.get_rank(group)
        self.size = 1 if group is None else distributed.get_world_size(group)
        self.in_step = True  # false while a collective is under way, or after one has failed
        self._interrupted = False

    def gather(self, value: T) -> list[T]:
        values = [value] * self.size
        if self.size > 1:
            with self._collective():
                distributed.all_gather_object(values, value, self._group)
        return values

    def broadcast(self, value: T) -> T:
        """The first rank's value."""
        box = [value]
        if self.size > 1:
            with self._collective():
                source = distributed.get_global_rank(self._group, 0)
                distributed.broadcast_object_list(box, source, self._group)
        return box[0]

    def total(self, sums: Sums) -> Sums:
        """The ranks' sums, added up."""
        total = sums.copy()
        total.set_scale(self._reduced(sums.scale.amax(0), distributed.ReduceOp.MAX))
        parts = [total.counts, *total.terms.values()]
        flat = self._reduced(
            torch.cat([part.flatten() for part in parts]), distributed.ReduceOp.SUM
        )
        for part, summed in zip(parts, flat.split([part.numel() for part in parts]), strict=True):
            part.copy_(summed.view_as(part))
        return total

    @contextmanager
    def together(self) -> Iterator[None]:
        """A step without collectives, after which an error on any rank is raised on all."""
        try:
            yield
            self.check_interrupt()
        except BaseException as error:
            self.gather((isinstance(error, KeyboardInterrupt), f"{type(error).__name__}: {error}"))
            raise
        outcomes: list[tuple[bool, str] | None] = self.gather(None)
        for rank, outcome in enumerate(outcomes):
            if outcome is not None:
                interrupted, message = outcome
                raise (
                    KeyboardInterrupt
                    if interrupted
                    else RuntimeError(f"Rank {rank} failed: {message}")
                )

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Hold Ctrl-C back until `check_interrupt`, so that no rank leaves the others waiting."""
        is_main = threading.current_thread() is threading.main_thread()
        if (
            self.size == 1
            or not is_main
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def check_interrupt(self) -> None:
        if self._interrupted:
            self._interrupted = False
            raise KeyboardInterrupt

    def _reduced(self, tensor: Tensor, operation: Any) -> Tensor:
        shared = tensor.to(served_device(self._group, tensor.device))
        with self._collective():
            distributed.all_reduce(shared, operation, self._group)
        return shared.to(tensor.device)

    @contextmanager
    def _collective(self) -> Iterator[None]:
        self.in_step = False
        yield
        self.in_step = True
