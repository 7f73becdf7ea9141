"""Choosing each word's templates."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batches
from hmmtorch.emissions.standardization import units_of
from hmmtorch.models import TemplateRecognizer
from hmmtorch.models.templates.warping import frame_costs
from hmmtorch.progress import track
from hmmtorch.training.medoids import cluster_sequences
from hmmtorch.training.ml.first_estimates import sample_frames
from hmmtorch.training.words.trainer import ClassifierTrainer

_SAMPLE_FRAMES = 20_000
_MAX_AVERAGED = 256  # At most this many of a cluster's sequences are averaged.


def warped_mean(template: Tensor, members: list[Tensor], steps: str, squared: bool) -> Tensor:
    """Each of a template's frames, replaced by the mean of the frames that warp onto it."""
    frames = pad_sequence(members, batch_first=True)
    with torch.enable_grad():
        costs = frame_costs(frames, template[None], squared=squared).requires_grad_()
        totals = F.dtw(costs, [len(member) for member in members], steps=steps)
        uses = torch.autograd.grad(totals.sum(), costs)[0].flatten(0, 1)[..., 0]
    counts = uses.sum(0)[:, None]
    return torch.where(counts > 0, uses.T @ frames.flatten(0, 1) / counts, template)


class WordTemplateTrainer(ClassifierTrainer[TemplateRecognizer], model=TemplateRecognizer):
    """Clusters each word's sequences, and gives it a template for each cluster."""

    supports: ClassVar = {"discriminative", "scale_choice"}
    iterative = False

    def prepare(self, batches: Batches) -> Batches:
        self._check_labels(batches, every_word=True)
        return batches

    def initialize(self, batches: Batches, options: Any, generator: torch.Generator) -> Batches:
        _choose_templates(self.model, batches, generator, self.progress)
        return batches


def _choose_templates(
    model: TemplateRecognizer, batches: Batches, generator: torch.Generator, progress: bool
) -> None:
    sample = sample_frames(batches, np.arange(len(batches.lengths)), _SAMPLE_FRAMES, generator)
    center, scale = units_of(sample)
    model.center.copy_(center)
    model.scale.copy_(scale)

    def word_templates(word: int) -> list[Tensor]:
        raw = batches.sequences(np.flatnonzero(batches.targets == word))
        sequences = [model.standardize(sequence) for sequence in raw]
        warping: dict[str, Any] = {"steps": model.steps, "squared": model.squared}
        centres, clusters = cluster_sequences(sequences, model.n_templates, **warping)
        templates = [sequences[centre] for centre in centres]
        for cluster in list(range(len(templates))) * model.averaging_iter:
            members = [sequences[i] for i in np.flatnonzero(clusters == cluster)[:_MAX_AVERAGED]]
            templates[cluster] = warped_mean(templates[cluster], members, **warping)
        return [(model.center + model.scale * template).cpu() for template in templates]

    shard = batches.process_group.share(range(len(model.labels)))
    words = track(shard, "Clustering", show=progress)
    model.set_templates(batches.process_group.all_gather([word_templates(word) for word in words]))
