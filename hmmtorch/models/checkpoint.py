"""Saving and loading models. ``docs/limits.md`` describes the format."""

import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from hmmtorch.atomic import write_atomically
from hmmtorch.component import describe, rebuild
from hmmtorch.devices import module_to_device
from hmmtorch.errors import InputError
from hmmtorch.models import plain_networks
from hmmtorch.models.base import SequenceModel

FORMAT_VERSION = 2

# One key, since safetensors writes several in random order and equal models should be equal files.
_KEY = "hmmtorch"
_HEADER_BYTES = 1 << 20  # A longer description is a tensor, since safetensors limits its header.
_NETWORK = "network_model.network."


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
    # A network may tie its weights, which safetensors would refuse.
    tensors |= {name: x.clone() for name, x in tensors.items() if name.startswith(_NETWORK)}
    description = describe(model) | ({"columns": model.column_names} if model.column_names else {})
    header = {"format_version": 1, "model": description, "crc32": _checksum(description, tensors)}
    text = json.dumps(description, ensure_ascii=False).encode(errors="surrogatepass")
    if len(text) > _HEADER_BYTES:
        tensors[_KEY] = torch.frombuffer(bytearray(text), dtype=torch.uint8)
        header |= {"format_version": 2, "model": None}
    write_atomically(Path(path), safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def _fill_network(
    description: Any, tensors: dict[str, Tensor], network: Any, plugins: Sequence[ModuleType]
) -> None:
    """Load a network that is not a ``Component``, and add it to ``description`` and ``tensors``."""
    acoustic = description["settings"].get("emissions")
    if not isinstance(acoustic, dict) or acoustic["type"] != "NetworkModel":
        if network is not None:
            raise InputError("network= is for a model from MMILoss.transcriber only. Omit it.")
        return
    settings = acoustic["settings"]
    if network is None and isinstance(settings["network"], dict):  # It is a component.
        return
    if network is None:
        network = plain_networks.find(settings["network"], settings["n_states"], plugins)
    settings["network"] = network = plain_networks.evaluating_twin(network)
    own = {x.removeprefix(_NETWORK): y for x, y in tensors.items() if x.startswith(_NETWORK)}
    try:
        network.load_state_dict(own)
    except RuntimeError as error:
        raise InputError(f"its weights do not fit the network. {error}") from error
    tensors |= network.state_dict(prefix=_NETWORK, keep_vars=True)


def _read(path: Path, network: nn.Module | None, plugins: Sequence[ModuleType]) -> SequenceModel:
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
    if header["model"] is None:
        header["model"] = json.loads(tensors.pop(_KEY).numpy().tobytes())
    if _checksum(header["model"], tensors) != header["crc32"]:
        raise InputError("it is damaged: its contents do not match their checksum.")
    with torch.random.fork_rng(devices=[]):  # Constructors must not advance the user's RNG.
        _fill_network(header["model"], tensors, network, plugins)
        model = rebuild(header["model"])
    if not isinstance(model, SequenceModel):
        raise InputError(f"it holds a {type(model).__name__}, which is not a model.")
    for name, own in model.state_dict().items():
        pair = tensors.get(name, own), own
        found, wanted = ("real" if x.is_floating_point() else x.dtype for x in pair)
        if found != wanted and '"user.' not in json.dumps(header["model"]):
            raise InputError(f"its tensor {name} is {found}, but must be {wanted}.")
    model.load_state_dict(tensors, assign=True)
    for module in reversed([*model.modules()]):  # The kernels trust every index.
        getattr(module, "check_loaded", lambda: None)()
    model.column_names = {x: [*y] for x, y in header["model"].get("columns", {}).items()}
    return model


def load(
    path: str | os.PathLike[str],
    *,
    device: str | torch.device = "cpu",
    network: nn.Module | None = None,
) -> Any:
    """Load the checkpoint at ``path`` onto ``device``, in eval mode. No code in the file is run.

    Args:
        network: For a model from ``MMILoss.transcriber``, a module of the saved architecture. The
            saved weights are loaded into that module, and the model shares them.
    """
    if not isinstance(network, nn.Module | None):
        raise InputError(f"network must be an instance of torch.nn.Module, not {network!r}.")
    return load_with_plugins(Path(path), device, (), network)


def load_with_plugins(
    path: Path,
    device: str | torch.device,
    plugins: Sequence[ModuleType],
    network: nn.Module | None = None,
) -> Any:
    """:func:`load`, which looks in ``plugins`` for any network that it needs."""
    if not path.is_file():
        hint = " It is a folder: name the model.safetensors in it." if path.is_dir() else ""
        raise InputError(f"There is no checkpoint file {path}.{hint}")
    try:
        model = _read(path, network, plugins)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from error
    except OSError:
        raise
    except Exception as error:  # A wrong setting may make a constructor fail in any way.
        raise InputError(
            f"Cannot load {path}: it is damaged, or is not an hmmtorch checkpoint ({error})."
        ) from error
    return module_to_device(model, torch.device(device)).eval()
