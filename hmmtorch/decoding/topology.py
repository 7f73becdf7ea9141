"""The moves among one phone's states, as data for the graph builders.

Each emission state has two transition probabilities: to stay, and to leave. A graph stores neither.
Its arcs index a flat table of these probabilities, so a graph stays valid when they are retrained.
"""

import math
from typing import NamedTuple, TypeVar

from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.decoding.ngrams import Array

Indices = TypeVar("Indices", int, Array, Tensor)

STAY, LEAVE = 0, 1
NO_MOVE = -1  # The index of an arc that leaves no emitting state.


def move_index(states: Indices, kind: Indices | int) -> Indices:
    """Where :func:`move_table` has the probability that each of ``states`` stays or leaves."""
    return 2 * states + kind


def move_table(log_transitions: Tensor) -> Tensor:
    """The log probabilities ``(S, 2)`` of staying and of leaving, flat, then 0 for ``NO_MOVE``."""
    return pad(log_transitions.flatten(), (0, 1))


class Move(NamedTuple):
    """An arc between two positions in a phone. It takes ``log_share`` of its ``kind``'s weight."""

    source: int
    target: int
    kind: int
    log_share: float = 0.0


class Topology(NamedTuple):
    """A phone starts at position 0, follows ``moves``, and leaves from one of ``exits``.

    With ``blank``, the last position is CTC's blank, which must separate two equal phones.
    """

    n_states: int
    moves: tuple[Move, ...]
    exits: tuple[int, ...]
    blank: bool = False


def _looped(*following: tuple[int, ...]) -> Topology:
    """Each position has a self-loop, and leaves for those ``following`` it with equal shares."""
    size = len(following)
    loops = (Move(i, i, STAY) for i in range(size))
    onward = (Move(i, j, LEAVE, -math.log(len(x))) for i, x in enumerate(following) for j in x)
    return Topology(size, (*loops, *onward), (size - 1,))


def left_to_right(n_states: int) -> Topology:
    return _looped(*((i,) for i in range(1, n_states)), ())


PAUSE = _looped((1, 2, 3), (2, 3, 4), (1, 3, 4), (1, 2, 4), ())
"""For silence and garbage: the middle three of five states come in any order."""

CHAIN = Topology(2, (Move(0, 1, STAY), Move(1, 1, STAY)), (0, 1))
"""Kaldi's: one state for a phone's first frame, and another for any further frames."""

CTC = Topology(2, (Move(0, 0, STAY), Move(1, 1, STAY), Move(0, 1, LEAVE)), (0, 1), blank=True)
"""A phone's own state, and then an optional blank."""
