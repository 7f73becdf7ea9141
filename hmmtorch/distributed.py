"""Data-parallel training over several processes, as ``torchrun`` starts them.

Every process is given the same data and takes a shard of it. Statistics or gradients are summed
over the processes, so each makes the same update and no parameters need to be sent.
"""

import atexit
import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class ProcessGroup(NamedTuple):
    """This process's rank and the world size. The default is a single process."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "ProcessGroup":
        """torch's default process group, if there is one."""
        if dist.is_available() and dist.is_initialized():
            return cls(dist.get_rank(), dist.get_world_size())
        return cls()

    @property
    def is_main(self) -> bool:
        """Whether this is the process that writes files."""
        return self.rank == 0

    def share(self, items: Any) -> Any:
        """This process's shard of ``items``. It may be empty."""
        return items if self.size == 1 else items[self.rank :: self.size]

    def all_gather(self, local: Sequence[T]) -> list[T]:
        """Undo :meth:`share`: every process's results, in the original order."""
        if self.size == 1:
            return list(local)
        shards: list[Any] = [None] * self.size
        dist.all_gather_object(shards, list(local))
        merged: list[Any] = [None] * sum(map(len, shards))
        for rank, shard in enumerate(shards):
            merged[rank :: self.size] = shard
        return merged

    def all_reduce(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor with its sum over the processes, in one message."""
        if self.size == 1:
            return
        parts = list(tensors)
        flat = torch.cat([part.reshape(-1) for part in parts])
        dist.all_reduce(flat)
        for part, total in zip(parts, flat.split([part.numel() for part in parts]), strict=True):
            part.copy_(total.view(part.shape))


SINGLE_PROCESS = ProcessGroup()


def init_process_group(device: torch.device) -> torch.device:
    """Under ``torchrun``, join the process group. Returns the device for this process."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "LOCAL_RANK" not in os.environ:
        return device
    if device.type == "cuda":
        device = torch.device("cuda", (device.index or 0) + int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    if not dist.is_initialized():
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
        atexit.register(dist.destroy_process_group)
    return device
