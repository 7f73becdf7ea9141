"""Naming the kinds of a model's parameters, so that some can be held still."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

from hmmtorch.errors import InputError

# The first whose mark is in a parameter's name claims it.
_MARKS = {
    "network": ("network", "head"),
    "durations": ("durations",),
    "transitions": ("transitions",),
    "means": ("location",),
    "variances": ("whitening",),
    "weights": ("mixing", "table"),
}
GROUPS = (*_MARKS, "other")


def group_of(name: str) -> str:
    parts = set(name.split("."))
    return next((group for group, marks in _MARKS.items() if parts & set(marks)), "other")


@contextmanager
def only(model: nn.Module, groups: Sequence[str] | None) -> Iterator[dict[str, Tensor]]:
    """Within the block, just the parameters of ``groups`` require a gradient. Yields those."""
    named = {name: p for name, p in model.named_parameters() if p.requires_grad}
    moving: dict[str, Tensor] = {
        x: p for x, p in named.items() if not groups or group_of(x) in groups
    }
    if not moving:
        present = ", ".join(dict.fromkeys(map(group_of, named))) or "none"
        raise InputError(
            f"No parameter can move. The kinds that require a gradient are: {present}."
        )
    try:
        for name, parameter in named.items():
            parameter.requires_grad_(name in moving)
        yield moving
    finally:
        for parameter in named.values():
            parameter.requires_grad_(True)
            parameter.grad = None
