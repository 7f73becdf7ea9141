"""Saving a training run's state after each epoch, so that it can resume after an interruption."""

import hashlib
import io
import logging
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
        self, folder: Path, settings: str, tensors: Iterable[Tensor], process_group: ProcessGroup
    ) -> None:
        digest = hashlib.sha256(settings.encode())
        for tensor in tensors:
            flat = tensor.detach().cpu().contiguous().reshape(-1)
            digest.update(flat.view(torch.uint8).numpy().data)
        self._path = folder / f"{digest.hexdigest()[:24]}.resume"
        self._process_group = process_group

    def read(self) -> dict[str, Any] | None:
        """The state as read by rank 0. Nothing but tensors and plain values is loaded."""
        state = None
        if self._process_group.is_main and self._path.exists():
            content = self._path.read_bytes()
            if hashlib.sha256(body := content[:-32]).digest() == content[-32:]:
                state = torch.load(io.BytesIO(body), map_location="cpu", weights_only=True)
            else:
                log.warning("%s is damaged, so training starts again.", self._path)
        return self._process_group.all_gather([state])[0]

    def write(self, state: dict[str, Any]) -> None:
        if self._process_group.is_main:
            torch.save(state, content := io.BytesIO())
            body = content.getvalue()
            write_atomically(self._path, body + hashlib.sha256(body).digest())
