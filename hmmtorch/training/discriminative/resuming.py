"""Saving a training run's state after each epoch, so that it can resume after an interruption."""

import hashlib
import io
import logging
import pickle
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hmmtorch.atomic import write_atomically
from hmmtorch.distributed import ProcessGroup

log = logging.getLogger(__name__)


class ResumeState:
    """A file in ``folder``, named by a hash of the run's inputs, so that no other run loads it."""

    def __init__(
        self, folder: Path, settings: str, tensors: Iterable[Tensor], team: ProcessGroup
    ) -> None:
        digest = hashlib.sha256(settings.encode())
        for tensor in tensors:
            digest.update(
                tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data
            )
        self._path, self._team = folder / f"{digest.hexdigest()[:24]}.resume", team

    def read(self) -> dict[str, Any] | None:
        """The state as read by rank 0. Nothing but tensors and plain values is loaded."""
        state = None
        if self._team.is_main and self._path.exists():
            try:
                state = torch.load(self._path, map_location="cpu", weights_only=True)
            except (EOFError, OSError, RuntimeError, pickle.UnpicklingError):
                log.warning("%s is damaged, so training starts again.", self._path)
        return self._team.all_gather([state])[0]

    def write(self, state: dict[str, Any]) -> None:
        if self._team.is_main:
            torch.save(state, content := io.BytesIO())
            write_atomically(self._path, content.getvalue())
