"""A transcript's posterior, from the sums over its paths and over all paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Words
from hmmtorch.decoding.compiler import Weights, WordGraphs
from hmmtorch.decoding.networks import Networks
from hmmtorch.decoding.search import Scores
from hmmtorch.devices import to_device

_MIN_LOSS = 1e-6  # Below this, the competitors' probability is rounding error.


class Totals(NamedTuple):
    """The scaled log probabilities ``(B,)`` of each transcript's paths, and of all paths."""

    numerator: Tensor
    denominator: Tensor


def transcript_posteriors(totals: Totals) -> Tensor:
    """Log posteriors ``(B, 2)`` of each transcript, and of all its competitors together."""
    possible = totals.numerator != -math.inf
    loss = (totals.denominator - totals.numerator).where(possible, 1.0).clamp(min=_MIN_LOSS)
    # Only their difference matters, and in this form it keeps its precision.
    return torch.stack([-loss.where(possible, math.inf), (-(-loss).expm1()).log()], 1)


def scaled(scores: Tensor, scale: float) -> Tensor:
    """Scale ``scores`` less each frame's best, so that the totals' difference stays precise."""
    level = scores.detach().amax(2, keepdim=True).nan_to_num(neginf=0.0)
    return (scores - level).mul_(scale)


def word_graph_totals(
    scores: Scores,
    transcripts: Sequence[Words | None],
    graphs: WordGraphs,
    weights: Weights,
    scale: float,
) -> Totals:
    """The MMI totals under the bigrams of ``graphs``. Each path is scaled before the sum."""
    own = Weights(scale * weights.lm_weight, scale * weights.insertion_penalty)
    everything = graphs.network(own, summed=True)
    inputs = scaled(scores.values, scale), scale * scores.log_transitions, scores.lengths
    numerator, denominator = (
        F.log_likelihood(*Networks.of(x, scores.lengths.device).trellis(*inputs))
        for x in (graphs.compiler.networks(transcripts, own.lm_weight), [everything])
    )
    priors = [
        weights.lm_weight * graphs.bigram_model.log_prob(" ".join(x or ()))
        - weights.insertion_penalty * len(x or ())
        for x in transcripts
    ]
    sent = to_device(torch.tensor(priors, dtype=numerator.dtype), numerator.device)
    return Totals(numerator + scale * sent, denominator)
