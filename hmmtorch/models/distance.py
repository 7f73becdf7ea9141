"""How unlike two HMMs are (Rabiner et al., section 2.1, after Juang and Rabiner's measure)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch
from hmmtorch.devices import wide
from hmmtorch.errors import InputError, check_count
from hmmtorch.models.base import HMMStack
from hmmtorch.models.hmm import HMM


def _log_density(model: HMMStack, batch: Batch) -> Tensor:
    """Given each sequence's length, which with a forced end is not certain to be reached."""
    assert batch.models is not None
    given = model.transitions.log_reach(batch.models, batch.lengths)
    return wide(F.log_likelihood(*model.own_trellis(batch))) - given.nan_to_num(neginf=0.0)


@torch.no_grad()
def stacked_distance(
    first: HMMStack,
    second: HMMStack,
    models: Tensor,
    lengths: Tensor,
    generator: torch.Generator | None,
) -> float:
    """:func:`hmm_distance`, pooled over draws of ``lengths`` from the stacked ``models``."""

    def divergence(source: HMMStack, other: HMMStack) -> float:
        batch, _ = source.draw(models, lengths, generator)
        return float(
            (_log_density(source, batch) - _log_density(other, batch)).sum() / lengths.sum()
        )

    return (divergence(first, second) + divergence(second, first)) / 2


def hmm_distance(
    first: HMM,
    second: HMM,
    n_frames: int | Sequence[int] = (100,) * 100,
    *,
    generator: torch.Generator | None = None,
) -> float:
    """The log likelihood that a frame loses when the wrong one of two HMMs scores it.

    It is the mean of the two Kullback-Leibler rates, estimated from sequences of ``n_frames``
    drawn from each HMM.
    """
    if not (isinstance(first, HMM) and isinstance(second, HMM)):
        raise InputError("hmm_distance takes two HMMs. For a word's, use recognizer.hmm(label).")
    if first.emissions.n_features != second.emissions.n_features:
        raise InputError("The two HMMs differ in n_features.")
    sizes = [check_count("n_frames", n) for n in np.ravel(n_frames).tolist() or [None]]
    lengths = torch.tensor(sizes, device=first.device)
    return stacked_distance(first, second, torch.zeros_like(lengths), lengths, generator)
