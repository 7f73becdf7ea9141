"""Dividing each word's sequences among its several models.

Each function returns the batches with a stacked model assigned to every sequence. In
``together``, that is the first model of the sequence's word.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batches
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions.standardization import units_of
from hmmtorch.errors import InputError
from hmmtorch.models import Recognizer
from hmmtorch.training.medoids import cluster_sequences
from hmmtorch.training.passes import gather_rows


def _members(model: Recognizer, together: Batches) -> Iterator[NDArray[np.int64]]:
    """The indices of each word's sequences, except those with no valid state path."""
    owners, size = together.models, model.models_per_word
    assert owners is not None
    pairs, inverse = np.unique(np.stack([owners, together.lengths]), axis=1, return_inverse=True)
    models, lengths = to_device(torch.from_numpy(pairs), model.device)
    reach = model.transitions.log_end_probability(models, lengths)
    possible = reach.isfinite().cpu().numpy()[inverse.ravel()]
    for word, label in enumerate(model.labels):
        members = np.flatnonzero((owners == word * size) & possible)
        if len(members) < size:
            raise InputError(
                f"models_per_word is {size}, but the label {label!r} has {len(members)} sequences "
                "of a length that its model allows."
            )
        yield members


def by_dtw(model: Recognizer, together: Batches) -> Batches:
    """Cluster by DTW distance, as for word templates (Rabiner et al., section 3.3)."""
    owners = np.array(together.models)
    for members in _members(model, together):
        sequences = [wide(x) for x in together.sequences(members)]
        _, scale = units_of(torch.cat(sequences))
        centres, clusters = cluster_sequences([x / scale for x in sequences], model.models_per_word)
        if len(centres) < model.models_per_word:  # Too few distinct sequences.
            clusters = np.arange(len(members)) % model.models_per_word
        owners[members] += clusters
    return together.with_models(owners)


def by_rank(model: Recognizer, together: Batches) -> Batches:
    """Split into equal parts, ranked by log likelihood per frame under the word's first model."""
    scores = gather_rows(together, lambda x: F.log_likelihood(*model.own_trellis(x)) / x.lengths)
    owners = np.array(together.models)
    for members in _members(model, together):
        ranked = members[np.argsort(-scores[members], kind="stable")]
        owners[ranked] += np.arange(len(members)) * model.models_per_word // len(members)
    return together.with_models(owners)


def by_likelihood(model: Recognizer, words: Batches, *, fallback: Batches | None = None) -> Batches:
    """Give each sequence its likeliest model. A word with an unused model keeps ``fallback``."""
    owners = gather_rows(words, model.best_models).astype(np.int64)
    if fallback is not None:
        unused = np.setdiff1d(np.arange(model.emissions.n_models), owners) // model.models_per_word
        keep = np.isin(owners // model.models_per_word, unused)
        owners = np.where(keep, np.array(fallback.models), owners)
    return words.with_models(owners)
