"""Differentiable HMM inference on plain tensors, and dynamic time warping.

Every function but :func:`dtw` takes the arguments of :func:`log_likelihood`, which describes them
(:func:`filtered` has no ``log_end``). In shapes, ``B`` is sequences, ``T`` frames, ``S`` states and
``G`` graphs.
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
