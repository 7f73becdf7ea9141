"""Giving phones other states in other contexts, and merging those that the data cannot tell apart
(Juang and Rabiner, section 4.4)."""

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

_VARIANCE_FLOOR = 0.05  # Of the data's. Without it, a few frames would seem to hold information.


def _information(sums: NDArray[np.float64], floor: NDArray[np.float64]) -> NDArray[np.float64]:
    """The entropy of frames under their own diagonal Gaussian, up to a constant for each."""
    count, (first, second) = sums[..., :1], np.split(sums[..., 1:], 2, -1)
    variance = second / count - (first / count) ** 2
    return count[..., 0] * np.log(np.maximum(variance, floor)).sum(-1) / 2


def merge(
    sums: NDArray[np.float64], floor: NDArray[np.float64], max_loss: float, min_frames: float
) -> NDArray[np.int64]:
    """Merge the pair that loses least, while that is under ``max_loss`` or one is too small.

    Args:
        sums: Each candidate's frames, their sum and their sum of squares, ``(n, 1 + 2 * D)``.

    Returns:
        Each candidate's cluster, from 0.
    """
    sums, clusters = sums.copy(), np.arange(len(sums))
    own = _information(sums, floor)

    def losses_with(index: int) -> NDArray[np.float64]:
        losses = _information(sums + sums[index], floor) - own - own[index]
        absent = (clusters != np.arange(len(sums))) | (clusters == index)
        return np.where(absent, np.inf, losses)

    losses = np.stack([losses_with(index) for index in range(len(sums))])
    while True:
        wanted = np.where((losses < max_loss) | (sums[:, :1] < min_frames), losses, np.inf)
        kept, gone = map(int, np.unravel_index(wanted.argmin(), wanted.shape))
        if wanted[kept, gone] == np.inf:
            return np.unique(clusters, return_inverse=True)[1]
        sums[kept] += sums[gone]
        clusters[clusters == gone] = kept
        own[kept] = _information(sums[kept], floor)
        losses[kept] = losses[:, kept] = losses_with(kept)
        losses[gone] = losses[:, gone] = np.inf


def _sums(model: Transcriber, fine: Units, batches: Batches, progress: bool) -> NDArray[np.float64]:
    """The moments of each of ``fine``'s states, under the model's own alignment."""
    origin = wide(batches.sequences(np.zeros(1, np.int64))[0]).mean(0)

    def accumulate(batch: Batch) -> Statistics:
        occupancy = wide(F.posteriors(*model.own_trellis(batch)[0]))
        spelled = [
            model.spell(grammars.sentence(x or ()), 1.0, fine) for x in batch.transcripts or ()
        ]
        states, x = Networks.of(spelled, model.device).states, wide(batch.frames) - origin
        sums = occupancy.mT @ torch.cat([torch.ones_like(x[..., :1]), x, x.square()], -1)
        total = sums.new_zeros(fine.total_states, sums.shape[2])
        return Statistics(sums=total.index_add_(0, states.flatten(), sums.flatten(0, 1)))

    return gather(batches, accumulate, "Measuring contexts", progress)["sums"].cpu().numpy()


def tie_contexts(
    model: Transcriber, batches: Batches, max_loss: float, min_frames: float, progress: bool
) -> None:
    """Replace the model's states with those of its transcripts' units in context, merged.

    Each position of each phone is merged on its own. Every sequence must have a transcript.
    """
    units, ways = model.units, model.lexicon.pronunciations
    words = {word for transcript in batches.transcripts or () for word in transcript or ()}
    met = {unit for word in words for way in ways[word] for unit in units.in_context(way)}
    met |= {("", phone, "") for phone in units.phones}
    numbers = itertools.count(len(units.silence))
    fine = units.with_tying((x, 0, itertools.islice(numbers, units.n_states)) for x in sorted(met))
    sums = _sums(model, fine, batches, progress)
    count, (first, second) = sums[:, 0].sum(), np.split(sums[:, 1:].sum(0), 2)
    floor = _VARIANCE_FLOOR * (second / count - (first / count) ** 2) + 1e-30

    seen: dict[str, list[Unit]] = defaultdict(list)
    for unit in sorted(met):
        seen[unit[1]] += [unit] * bool(sums[list(fine.states(unit)), 0].min() >= 0.5)
    parents = list(units.silence)
    rows: list[tuple[Unit, float, tuple[int, ...]]] = []
    for phone, own in seen.items():
        plain = ("", phone, "")
        moments = sums[np.array([fine.states(unit) for unit in own or [plain]])]
        columns = []
        for position, parent in enumerate(units.states(plain)):
            part = moments[:, position]
            clusters = merge(part, floor, max_loss, min_frames) if own else np.zeros(1, np.int64)
            columns.append((len(parents) + clusters).tolist())
            parents += [parent] * (1 + clusters.max())
        frames = moments[..., 0].sum(1).round(1).tolist()
        rows += zip(own or [plain], frames, zip(*columns, strict=True), strict=True)
    model.set_units(units.with_tying(rows), torch.tensor(parents))
