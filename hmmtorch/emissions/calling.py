"""Calling a user's network on a padded batch."""

import inspect
import re
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.optim.swa_utils import AveragedModel

from hmmtorch.errors import InputError

_LENGTHS = re.compile(r"(?!max|min)\w*(lens|lengths?)")  # Such as x_lens, or input_lengths.
_WRAPPERS = nn.parallel.DistributedDataParallel, nn.DataParallel, AveragedModel


def _place_of_lengths(network: nn.Module) -> str | int | None:
    """The name of the argument of ``forward`` that takes the lengths, or its position."""
    if isinstance(network, torch.jit.ScriptModule):  # Its methods may have no signature.
        names = [x.name for x in network.forward.schema.arguments]  # type: ignore[attr-defined]
        return next(filter(_LENGTHS.fullmatch, names[2:]), None)
    others = [*inspect.signature(network.forward).parameters.values()][1:]
    if any(x.default is x.empty and x.kind < x.VAR_POSITIONAL for x in others[:1]):
        return 1
    unset = (x.name for x in others if x.default is None or x.default is x.empty)
    return next(filter(_LENGTHS.fullmatch, unset), None)


def unwrapped(network: nn.Module) -> nn.Module:
    """``network`` without any wrappers from ``torch.compile``, data parallelism or averaging."""
    if isinstance(network, _WRAPPERS):
        return unwrapped(network.module)
    return unwrapped(network._orig_mod) if hasattr(network, "_orig_mod") else network  # type: ignore[arg-type]


def run_network(
    network: nn.Module, frames: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """The outputs for ``frames`` ``(B, T, D)``, and their lengths if the network returns any.

    The network gets ``lengths`` if its ``forward`` names such an argument or requires a second one.
    A torch recurrent layer gets a packed sequence. ``lengths=None`` means no padding.
    """
    inner = unwrapped(network)
    place, recurrent = _place_of_lengths(inner), isinstance(inner, nn.RNNBase)
    if lengths is None and (place or recurrent):
        lengths = torch.full((len(frames),), frames.shape[1], device=frames.device)
    if recurrent and lengths is not None:
        packed = network(pack_padded_sequence(frames, lengths.cpu(), True, enforce_sorted=False))[0]
        return pad_packed_sequence(packed, True, total_length=frames.shape[1])[0], None
    named = {place: lengths} if isinstance(place, str) else {}
    result: Any = network(frames, lengths) if place == 1 else network(frames, **named)
    outputs, *rest = result if isinstance(result, tuple | list) and result else [result]
    if not isinstance(outputs, Tensor):
        wanted = "a tensor, or a tuple that starts with one"
        raise InputError(f"network must return {wanted}, not {result!r:.80}.")
    counts = (x for x in rest if isinstance(x, Tensor) and not x.is_floating_point())
    return outputs, next((x for x in counts if x.shape == frames.shape[:1]), None)
