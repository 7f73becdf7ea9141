"""Saving and loading models. ``docs/limits.md`` describes the format."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from hmmtorch.atomic import write_atomically
from hmmtorch.component import describe, rebuild
from hmmtorch.devices import module_to_device
from hmmtorch.errors import InputError
from hmmtorch.models.base import SequenceModel

FORMAT_VERSION = 1

# One key, since safetensors writes several in random order and equal models should be equal files.
_KEY = "hmmtorch"


def _checksum(description: Any, tensors: dict[str, Tensor]) -> int:
    checksum = zlib.crc32(json.dumps(description, sort_keys=True).encode())
    for name in sorted(tensors):
        checksum = zlib.crc32(tensors[name].reshape(-1).view(torch.uint8).numpy().data, checksum)
    return checksum


def save(model: SequenceModel, path: str | os.PathLike[str]) -> None:
    """Write a model to a safetensors checkpoint, atomically. :func:`load` reads it.

    Args:
        model: An HMM, a recogniser or any other ``SequenceModel``.
        path: The file to write. An existing one is replaced.

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm = ht.HMM(ht.GaussianMixture(3, 1, 2))
        >>> ht.save(hmm, "model.safetensors")
        >>> torch.equal(ht.load("model.safetensors").transition_probs, hmm.transition_probs)
        True
    """
    if not isinstance(model, SequenceModel):
        raise InputError(
            f"model must be an hmmtorch model, such as an HMM, not {type(model).__name__}. "
            "Call save(model, path)."
        )
    tensors = {name: value.cpu().contiguous() for name, value in model.state_dict().items()}
    description = describe(model)
    header = {
        "format_version": FORMAT_VERSION,
        "model": description,
        "crc32": _checksum(description, tensors),
    }
    write_atomically(Path(path), safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def _read(path: Path) -> SequenceModel:
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata() or {}
        if _KEY not in metadata:
            raise InputError("it is a safetensors file, but hmmtorch did not write it.")
        header = json.loads(metadata[_KEY])
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"it has format version {header['format_version']}, and this hmmtorch reads up "
                f"to {FORMAT_VERSION}. Upgrade hmmtorch."
            )
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    if _checksum(header["model"], tensors) != header["crc32"]:
        raise InputError("it is damaged: its contents do not match their checksum.")
    with torch.random.fork_rng(devices=[]):  # Constructors must not advance the user's RNG.
        model = rebuild(header["model"])
    model.load_state_dict(tensors, assign=True)
    return model


def load(path: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Any:
    """Load the checkpoint at ``path`` onto ``device``, in eval mode. It runs no code from it."""
    path = Path(path)
    if not path.is_file():
        hint = " It is a folder: name the model.safetensors in it." if path.is_dir() else ""
        raise InputError(f"There is no checkpoint file {path}.{hint}")
    try:
        model = _read(path)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from error
    except (safetensors.SafetensorError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot load {path}: it is damaged, or is not an hmmtorch checkpoint ({error})."
        ) from error
    return module_to_device(model, torch.device(device)).eval()
