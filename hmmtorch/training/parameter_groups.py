"""Named groups of a model's parameters, so that some can be frozen."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError, check_choice

GROUPS = "network", "durations", "start", "transitions", "means", "covariances", "weights", "other"


def declared(module: nn.Module, group: str | None = None) -> dict[str, str]:
    """Each parameter's group, by its name. A module's ``parameter_groups`` maps the names of its
    parameters and submodules to groups, and the outermost such declaration wins."""
    declaration = getattr(module, "parameter_groups", {})
    own = module.named_parameters(recurse=False)
    groups = {name: group or declaration.get(name, "other") for name, _ in own}
    for prefix, child in module.named_children():
        inner = declared(child, group or declaration.get(prefix))
        groups |= {f"{prefix}.{name}": value for name, value in inner.items()}
    return groups


def checked(groups: Any) -> tuple[str, ...] | None:
    """Validate the ``parameters`` argument: None, a group name, or a non-empty list of them."""
    if groups is None:
        return None
    names = groups if isinstance(groups, list | tuple | set) else [groups]
    return tuple(sorted(check_choice("parameters", name, GROUPS) for name in names or [()]))


def trainable(
    model: nn.Module, group_of: Mapping[str, str], groups: Sequence[str] | None
) -> dict[str, Tensor]:
    """The parameters that require a gradient and are in ``groups``, by name."""
    named: dict[str, Tensor] = {name: p for name, p in model.named_parameters() if p.requires_grad}
    selected = {name: p for name, p in named.items() if not groups or group_of[name] in groups}
    if not selected:
        present = ", ".join(dict.fromkeys(map(group_of.__getitem__, named))) or "none"
        raise InputError(
            f"No parameter is trainable with parameters={groups!r}. The groups that require a "
            f"gradient are: {present}."
        )
    return selected


@contextmanager
def train_only(model: nn.Module, names: Collection[str]) -> Iterator[None]:
    """Within the block, just the parameters of these ``names`` require a gradient."""
    before = {name: parameter.requires_grad for name, parameter in model.named_parameters()}
    try:
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name in names)
        yield
    finally:
        # By name, since a transcriber's initialisation replaces its parameters.
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(before[name])
            parameter.grad = None


@contextmanager
def restoring_frozen(model: nn.Module) -> Iterator[None]:
    """Afterwards, undo any change to a parameter that requires no gradient."""
    frozen = [(p, p.clone()) for p in model.parameters() if not p.requires_grad]
    try:
        yield
    finally:
        with torch.no_grad():
            for parameter, value in frozen:
                parameter.copy_(value)
