"""Naming the kinds of a model's parameters, so that some can be held still."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError, check_choice

# The first whose mark is in a parameter's name claims it.
_MARKS = {
    "network": ("network", "head"),
    "durations": ("durations",),
    "start": ("start",),
    "transitions": ("transitions",),
    "means": ("location", "log_rates"),
    "covariances": ("whitening",),
    "weights": ("mixing", "table"),
}
GROUPS = (*_MARKS, "other")


def group_of(name: str) -> str:
    parts = set(name.split("."))
    return next((group for group, marks in _MARKS.items() if parts & set(marks)), "other")


def checked(groups: Any) -> tuple[str, ...] | None:
    """A user's ``parameters``: None, a group, or a list of at least one."""
    if groups is None:
        return None
    names = groups if isinstance(groups, list | tuple | set) else [groups]
    return tuple(sorted(check_choice("parameters", name, GROUPS) for name in names or [()]))


def movable(model: nn.Module, groups: Sequence[str] | None) -> dict[str, Tensor]:
    """The parameters that require a gradient and are in ``groups``, by name."""
    named = {name: p for name, p in model.named_parameters() if p.requires_grad}
    moving: dict[str, Tensor] = {
        x: p for x, p in named.items() if not groups or group_of(x) in groups
    }
    if not moving:
        present = ", ".join(dict.fromkeys(map(group_of, named))) or "none"
        raise InputError(
            f"No parameter can move. The kinds that require a gradient are: {present}."
        )
    return moving


@contextmanager
def only(model: nn.Module, names: Collection[str]) -> Iterator[None]:
    """Within the block, just the parameters of these ``names`` require a gradient."""
    before = {name: parameter.requires_grad for name, parameter in model.named_parameters()}
    try:
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name in names)
        yield
    finally:
        # By name, since a transcriber's start replaces its parameters.
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(before[name])
            parameter.grad = None


@contextmanager
def holding_frozen(model: nn.Module) -> Iterator[None]:
    """Afterwards, undo any change to a parameter that requires no gradient."""
    frozen = [(p, p.clone()) for p in model.parameters() if not p.requires_grad]
    try:
        yield
    finally:
        with torch.no_grad():
            for parameter, value in frozen:
                parameter.copy_(value)
