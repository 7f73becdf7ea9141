"""Calling a user's network on a padded batch."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence

from hmmtorch.errors import InputError


def _place_of_lengths(network: nn.Module) -> str | None:
    """Whether ``forward`` takes the lengths by ``"name"``, by ``"position"`` or not at all."""
    if isinstance(network, torch.jit.ScriptModule):  # Its methods may have no signature.
        names = [x.name for x in network.forward.schema.arguments]  # type: ignore[attr-defined]
        return "name" if "lengths" in names else None
    parameters = inspect.signature(network.forward).parameters
    second = [*parameters.values()][1:2]
    if any(x.default is x.empty and x.kind < x.VAR_POSITIONAL for x in second):
        return "position"
    return "name" if "lengths" in parameters else None


def unwrapped(network: nn.Module) -> nn.Module:
    """``network`` without any wrappers from ``torch.compile`` or for data parallelism."""
    if isinstance(network, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(network.module)
    return unwrapped(network._orig_mod) if hasattr(network, "_orig_mod") else network  # type: ignore[arg-type]


def run_network(
    network: nn.Module, frames: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The outputs for ``frames`` ``(B, T, D)``, and their lengths if the network returns any.

    It gets ``lengths`` if its ``forward`` has such an argument, or needs a second one. One of
    torch's recurrent layers gets a packed sequence. With None, there is no padding.
    """
    inner = unwrapped(network)
    place, recurrent = _place_of_lengths(inner), isinstance(inner, nn.RNNBase)
    if lengths is None and (place or recurrent):
        lengths = torch.full((len(frames),), frames.shape[1], device=frames.device)
    if recurrent and lengths is not None:
        packed = network(pack_padded_sequence(frames, lengths.cpu(), True, enforce_sorted=False))[0]
        return pad_packed_sequence(packed, True, total_length=frames.shape[1])[0], None
    result: Any = (
        network(frames, lengths)
        if place == "position"
        else network(frames, **({"lengths": lengths} if place else {}))
    )
    outputs, *rest = result if isinstance(result, tuple | list) and result else [result]
    if not isinstance(outputs, Tensor):
        raise InputError(
            f"network must return a tensor, or a tuple that starts with one, not {result!r:.80}."
        )
    counts = (x for x in rest if isinstance(x, Tensor) and not x.is_floating_point())
    return outputs, next((x for x in counts if x.shape == frames.shape[:1]), None)
