"""Viterbi search for the best sequence of templates, one block of start frames at a time.

A graph's ``A`` arcs join its ``J`` junctions. Each arc has one of ``K`` templates, and takes a
segment of 1 to ``D`` frames. For a block of ``n`` start frames:

- ``densities`` is ``(R, n + D + PADDING)``: the log density of each frame under each template
  frame, and ``-inf`` past the sequence's end;
- ``arrivals`` is ``(n + D, J)``, float64: the best score of reaching each junction just before
  each frame. The block reads its first ``n`` rows, and updates later ones;
- ``choices`` is shaped like it, and holds ``arc * D + frames - 1`` of each best arrival.

A segment is warped onto its template by the ``limited`` steps of ``kernels.warping``, with each
template frame counting once. One warp from a start frame serves all its durations, and the total is
scaled by the segment's frames over the template's (Ghitza and Sondhi, eq. 9). A template of one
frame is stationary: that frame scores every frame of the segment.

Ties go to the earliest start frame, and then to the first arc.
"""

from typing import NamedTuple

from torch import Tensor

from hmmtorch.kernels.backends import call

PADDING = 8  # Frames that a SIMD load may read past the last valid one.


class Chain(NamedTuple):
    """Templates, and arcs sorted by target."""

    rows: Tensor  # (K, U): each template's rows of the densities
    sizes: Tensor  # (K,)
    log_durations: Tensor  # (K, D), of 1 to D frames
    sources: Tensor  # (A,)
    targets: Tensor  # (A,)
    templates: Tensor  # (A,)
    log_weights: Tensor  # (A,), float64


def extend(densities: Tensor, chain: Chain, beam: float, arrivals: Tensor, choices: Tensor) -> None:
    """Follow every arc from each start frame's junctions that are within ``beam`` of its best."""
    call("chaining", "extend", densities.contiguous(), chain, beam, arrivals, choices)
