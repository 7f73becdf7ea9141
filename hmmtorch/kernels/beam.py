"""Time-synchronous Viterbi beam search, with a back-off language model applied on the fly.

A *token* is the best path to a node of the graph with one language-model *history*. Its score is
relative to the frame's best, and includes a *look-ahead*: an upper bound on the probability of the
word that it is in. In each frame:

1. The best token's arcs give an estimate of the next best score.
2. Every token's arcs give *candidates*, in order. Those more than a *width* below the estimate,
   before or after the language model, are dropped. If they overflow, the cutoff is raised.
3. The best candidate for each node and history wins, or the first of equals.
4. Winners within the beam become tokens. If there are too many, the width is found by bisection.

A candidate on a labelled arc writes a *link*, and a token's *origin* is its latest link. A link
that loses to another records the winner and the gap between them, so the links form a lattice.

Scores are float32 and indices int32. Every back end gives the same tokens in the same order.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from hmmtorch.kernels.backends import call

CANDIDATES_PER_TOKEN = 4
MIN_CANDIDATES = 256
ATTEMPTS = 8  # At raising the cutoff. After that, the last candidates are dropped.
BISECTIONS = 10
WIDENING = 1.125  # The width grows back to the beam by this factor, plus 1, in each frame.

PLAIN, TRACED = (-1, 0), (-1, -1)
"""The ``low`` and ``high`` of arcs that leave the language model alone. The second is labelled."""


class BeamGraph(NamedTuple):
    """Arcs, sorted by source. Each consumes one frame.

    Pronunciations are numbered, as *leaves*. An arc with ``0 <= low < high`` looks ahead to that
    range of leaves. One with ``0 <= low == high`` is labelled with that leaf.
    """

    firsts: Tensor  # (nodes + 1,): each node's first arc
    arcs: Tensor  # (A, 4): the target, its emission state, low, high
    log_weights: Tensor  # (A,)


class Histories(NamedTuple):
    """A language model. Each of its ``H`` histories has a run of the ``E`` entries, by leaf."""

    firsts: Tensor  # (H + 1,)
    suffixes: Tensor  # (H,): the history to back off to, or -1
    back_offs: Tensor  # (H,)
    leaves: Tensor  # (E,)
    nexts: Tensor  # (E,): the history after the leaf
    maxima: Tensor  # (2 * E,): log probabilities from E on, and [i] = max([2 * i], [2 * i + 1])


class BeamState(NamedTuple):
    """The state of ``B`` searches, with room for ``K`` tokens and ``L`` links each."""

    tokens: Tensor  # (B, K, 3): node, history, origin
    values: Tensor  # (B, K, 2): score, look-ahead
    counts: Tensor  # (B, 4): tokens, the block's frames done, links, the number of links[0]
    widths: Tensor  # (B,)
    links: Tensor  # (B, L, 4): origin, arc, frame of the block, winning link or -1
    gaps: Tensor  # (B, L)

    @property
    def max_candidates(self) -> int:
        return max(MIN_CANDIDATES, CANDIDATES_PER_TOKEN * self.tokens.shape[1])

    @classmethod
    def start(cls, nodes: Tensor, history: int, beam: float, size: int, n_links: int) -> Self:
        """Searches with a token at each of ``nodes``, and room for about ``n_links`` links."""
        n, nodes = len(nodes), nodes.int()
        tokens, counts = nodes.new_zeros(n, size, 3), nodes.new_zeros(n, 4)
        tokens[:, 0, 0], tokens[:, 0, 1], tokens[:, 0, 2], counts[:, 0] = nodes, history, -1, 1
        values = nodes.new_zeros(n, size, 2, dtype=torch.float32)
        search = cls(tokens, values, counts, values.new_full((n,), beam), nodes, nodes)
        n_links += search.max_candidates
        return search._replace(
            links=nodes.new_empty(n, n_links, 4), gaps=values.new_empty(n, n_links)
        )


class BeamInputs(NamedTuple):
    scores: Tensor  # (B, T, states): a block of frames
    lengths: Tensor  # (B,), within the block
    graph: BeamGraph
    histories: Histories
    beam: float


def advance(inputs: BeamInputs, search: BeamState, offsets: Tensor) -> None:
    """Search on through a block, in place. Each search stops at its length, or earlier if another
    frame's links might not fit. ``offsets`` ``(B, T)`` gets what each frame's scores lost."""
    call("beam", "advance", inputs, search, offsets)
