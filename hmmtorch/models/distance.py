"""The distance between two HMMs (Rabiner et al., 2.1, after Juang and Rabiner's measure)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch
from hmmtorch.devices import wide
from hmmtorch.errors import InputError, check_count
from hmmtorch.models.base import HMMStack
from hmmtorch.models.hmm import HMM


def _log_density(model: HMMStack, batch: Batch) -> Tensor:
    """The log likelihood, conditioned on reaching any forced end at the sequence's length."""
    assert batch.models is not None
    given = model.transitions.log_end_probability(batch.models, batch.lengths)
    return wide(F.log_likelihood(*model.own_trellis(batch))) - given.nan_to_num(neginf=0.0)


@torch.no_grad()
def stacked_distance(
    first: HMMStack, second: HMMStack, models: Tensor, lengths: Tensor, generator: Generator | None
) -> float:
    """:func:`hmm_distance`, pooled over samples of ``lengths`` from the stacked ``models``."""

    def divergence(source: HMMStack, other: HMMStack) -> float:
        batch, _ = source.draw(models, lengths, generator)
        log_ratios = _log_density(source, batch) - _log_density(other, batch)
        return float(log_ratios.sum() / lengths.sum())

    return (divergence(first, second) + divergence(second, first)) / 2


def hmm_distance(
    first: HMM,
    second: HMM,
    n_frames: int | Sequence[int] = (100,) * 100,
    *,
    generator: Generator | None = None,
) -> float:
    """A Monte Carlo estimate of the symmetrised Kullback-Leibler divergence rate of two HMMs.

    It is the log likelihood lost per frame, in nats, when one HMM scores the other's samples,
    averaged over both directions.

    Args:
        first, second: HMMs with the same ``n_features``.
        n_frames: The length of each sequence to sample from each HMM. By default, 100 sequences
            of 100 frames.
        generator: The source of random numbers, or None for torch's global one.

    Example:
        >>> import torch, hmmtorch as ht
        >>> a, b = (ht.HMM(ht.Poisson.from_parameters([[rate], [9.0]])) for rate in (1.0, 4.0))
        >>> ht.hmm_distance(a, a)
        0.0
        >>> ht.hmm_distance(a, b, generator=torch.Generator().manual_seed(0)) > 0.1
        True
    """
    if not (isinstance(first, HMM) and isinstance(second, HMM)):
        raise InputError(
            f"first and second must be HMMs, not {type(first).__name__} and "
            f"{type(second).__name__}. To get one word's HMM, use recognizer.hmm(label)."
        )
    if first._n_inputs or second._n_inputs:
        raise InputError("hmm_distance needs HMMs that take no inputs.")
    if first.emissions.n_features != second.emissions.n_features:
        raise InputError(
            f"The two HMMs differ in n_features: first has {first.emissions.n_features}, and "
            f"second has {second.emissions.n_features}."
        )
    sizes = [check_count("n_frames", n) for n in np.ravel(n_frames).tolist() or [None]]
    lengths = torch.tensor(sizes, device=first.device)
    return stacked_distance(first, second, torch.zeros_like(lengths), lengths, generator)
