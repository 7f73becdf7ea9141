"""Differentiable operations over the trellis, and time warping.

Every function but :func:`dtw` takes these arguments, though :func:`filtered` has no end. They are
natural logarithms, which need not be normalised:

- ``log_emissions``: ``(B, T, S)``, or ``(B, T, G, S)`` to run each sequence through ``G`` graphs;
- ``log_trans``: ``(S, S)`` with ``[i, j]`` the arc from ``i`` to ``j``, a :class:`Band`,
  either inside a :class:`SemiMarkov`, or a list of :class:`Arcs`;
- ``log_start``, ``log_end``: ``(S,)``. With no ``log_end``, a path may end anywhere;
- ``lengths``: ``(B,)``. Frames past a sequence's length are ignored, whatever they hold.

``log_trans``, ``log_start`` and ``log_end`` may have leading axes that broadcast against ``(B,)``
or ``(B, G)``. ``-inf`` forbids an arc or a state. A sequence that no path explains scores
``-inf``, and has zero posteriors and zero gradient.
"""

from hmmtorch.functional.filtering import Filtered, filtered
from hmmtorch.functional.graphs import Arcs, Band, SemiMarkov
from hmmtorch.functional.paths import (
    BestPaths,
    Expectations,
    expectations,
    log_likelihood,
    pair_posteriors,
    posteriors,
    viterbi,
)
from hmmtorch.functional.warping import dtw

__all__ = [
    "Arcs",
    "Band",
    "BestPaths",
    "Expectations",
    "Filtered",
    "SemiMarkov",
    "dtw",
    "expectations",
    "filtered",
    "log_likelihood",
    "pair_posteriors",
    "posteriors",
    "viterbi",
]
