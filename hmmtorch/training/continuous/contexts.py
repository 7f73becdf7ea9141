"""Context-dependent phone states, tied by agglomerative clustering (Juang and Rabiner, 4.4)."""

import itertools
from collections import defaultdict

import numpy as np
import torch
from numpy.typing import NDArray

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.decoding import grammars
from hmmtorch.decoding.networks import Networks
from hmmtorch.decoding.units import Unit, Units
from hmmtorch.devices import wide
from hmmtorch.emissions import Statistics
from hmmtorch.models import Transcriber
from hmmtorch.training.passes import gather

_VARIANCE_FLOOR = 0.05  # Relative to the data's. It stops a few frames from overfitting.


def entropy(sums: NDArray[np.float64], floor: NDArray[np.float64]) -> NDArray[np.float64]:
    """The frames' total entropy under their ML diagonal Gaussian, up to a constant per frame."""
    count, (first, second) = sums[..., :1], np.split(sums[..., 1:], 2, -1)
    variance = second / count - (first / count) ** 2
    return count[..., 0] * np.log(np.maximum(variance, floor)).sum(-1) / 2


def variance_floor(sums: NDArray[np.float64]) -> NDArray[np.float64]:
    count, (first, second) = sums[:, 0].sum(), np.split(sums[:, 1:].sum(0), 2)
    return _VARIANCE_FLOOR * (second / count - (first / count) ** 2) + 1e-30


def merge(
    sums: NDArray[np.float64], floor: NDArray[np.float64], max_loss: float, min_frames: float
) -> NDArray[np.int64]:
    """Repeatedly merge the pair of clusters that loses the least log likelihood, while the loss is
    under ``max_loss`` or one of the pair has fewer than ``min_frames``.

    Args:
        sums: Each candidate's frame count, sum and sum of squares, ``(n, 1 + 2 * D)``.

    Returns:
        Each candidate's cluster, from 0.
    """
    sums, clusters = sums.copy(), np.arange(len(sums))
    entropies = entropy(sums, floor)

    def losses_with(index: int) -> NDArray[np.float64]:
        losses = entropy(sums + sums[index], floor) - entropies - entropies[index]
        absent = (clusters != np.arange(len(sums))) | (clusters == index)
        return np.where(absent, np.inf, losses)

    losses = np.stack([losses_with(index) for index in range(len(sums))])
    while True:
        eligible = np.where((losses < max_loss) | (sums[:, :1] < min_frames), losses, np.inf)
        kept, absorbed = map(int, np.unravel_index(eligible.argmin(), eligible.shape))
        if eligible[kept, absorbed] == np.inf:
            return np.unique(clusters, return_inverse=True)[1]
        sums[kept] += sums[absorbed]
        clusters[clusters == absorbed] = kept
        entropies[kept] = entropy(sums[kept], floor)
        losses[kept] = losses[:, kept] = losses_with(kept)
        losses[absorbed] = losses[:, absorbed] = np.inf


def _moments(
    model: Transcriber, untied: Units, batches: Batches, progress: bool
) -> NDArray[np.float64]:
    """The moments of each ``untied`` state, under the model's own alignment."""
    origin = wide(batches.sequences(np.zeros(1, np.int64))[0]).mean(0)

    def accumulate(batch: Batch) -> Statistics:
        occupancy = wide(F.posteriors(*model.own_trellis(batch)[0]))
        sentences = (grammars.sentence(words or ()) for words in batch.transcripts or ())
        graphs = [model.spell(sentence, 1.0, untied) for sentence in sentences]
        states, x = Networks.of(graphs, model.device).states, wide(batch.frames) - origin
        sums = occupancy.mT @ torch.cat([torch.ones_like(x[..., :1]), x, x.square()], -1)
        total = sums.new_zeros(untied.total_states, sums.shape[2])
        return Statistics(sums=total.index_add_(0, states.flatten(), sums.flatten(0, 1)))

    return gather(batches, accumulate, "Measuring contexts", progress)["sums"].cpu().numpy()


def tie_contexts(
    model: Transcriber, batches: Batches, max_loss: float, min_frames: float, progress: bool
) -> None:
    """Replace the model's states with tied states of the transcripts' context-dependent units.

    Each state position of each phone is clustered separately. All sequences need transcripts.
    """
    units, entries = model.units, model.lexicon.pronunciations
    words = {word for transcript in batches.transcripts or () for word in transcript or ()}
    needed = {unit for word in words for entry in entries[word] for unit in units.in_context(entry)}
    needed |= {("", phone, "") for phone in units.phones}
    numbers = itertools.count(len(units.silence))
    own_states = ((x, 0, itertools.islice(numbers, units.n_states)) for x in sorted(needed))
    untied = units.with_tying(own_states)
    sums = _moments(model, untied, batches, progress)
    floor = variance_floor(sums)

    seen: dict[str, list[Unit]] = defaultdict(list)
    for unit in sorted(needed):
        seen[unit[1]] += [unit] * bool(sums[list(untied.states(unit)), 0].min() >= 0.5)
    parents = list(units.silence)
    rows: list[tuple[Unit, float, tuple[int, ...]]] = []
    for phone, contexts in seen.items():
        monophone = ("", phone, "")
        moments = sums[np.array([untied.states(unit) for unit in contexts or [monophone]])]
        columns = []
        for position, parent in enumerate(units.states(monophone)):
            clusters = np.zeros(1, np.int64)
            if contexts:
                clusters = merge(moments[:, position], floor, max_loss, min_frames)
            columns.append((len(parents) + clusters).tolist())
            parents += [parent] * (1 + clusters.max())
        frames = moments[..., 0].sum(1).round(1).tolist()
        rows += zip(contexts or [monophone], frames, zip(*columns, strict=True), strict=True)
    model.set_units(units.with_tying(rows), torch.tensor(parents))
