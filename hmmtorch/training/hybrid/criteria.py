"""What a hybrid system's network minimises: cross-entropy, or lattice-free MMI."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hmmtorch.batching.batches import length_mask
from hmmtorch.decoding.topology import LEAVE, STAY
from hmmtorch.models.continuous.acoustic import NetworkModel
from hmmtorch.training.hybrid.alignments import Segments
from hmmtorch.training.mmi_loss import MMILoss

_TOLERANCE = 5 / 3  # In frames of scores.
_LABEL_SMOOTHING = 0.1


def aligned_outputs(segments: Segments, n_scores: int, subsampling: int) -> NDArray[np.int64]:
    """The chain topology's output for each score: that of the unit in the middle of its frames."""
    middles = (np.arange(-1, n_scores) + 0.5) * subsampling
    owners = (segments.bounds.searchsorted(middles, "right") - 1).clip(max=len(segments.labels) - 1)
    return 2 * segments.labels[owners[1:].clip(min=0)].astype(np.int64) + (np.diff(owners) == 0)


def _shifts(subsampling: int) -> range:
    """The shifts of the input over which a subsampling network's scores are averaged. Training
    sees every shift, and their mean makes fewer errors than any one."""
    return range(-(subsampling // 2), (subsampling + 1) // 2) if subsampling > 1 else range(0)


class OutputCounts(NamedTuple):
    """The outputs' log priors ``(S,)``, and log probabilities to stay and to leave ``(S, 2)``."""

    log_priors: Tensor
    log_transitions: Tensor

    @classmethod
    def of(cls, corpus: Iterable[Segments], n_outputs: int, subsampling: int) -> "OutputCounts":
        counts = np.ones((n_outputs, 2))
        for segments in corpus:
            outputs = aligned_outputs(segments, -(-segments.bounds[-1] // subsampling), subsampling)
            np.add.at(counts, (outputs, np.where(np.append(outputs[1:], 0) % 2, STAY, LEAVE)), 1)
        totals = counts.sum(1)
        parts = totals / totals.sum(), counts / totals[:, None]
        return cls(*(torch.from_numpy(x).log().float() for x in parts))


class Criterion(Protocol):
    lm_weight: ClassVar[float]
    """The weight that suits the scores of :meth:`acoustic_model`."""

    def logits(self, scores: Tensor) -> Tensor:
        """The outputs' log posteriors, up to a constant for each frame."""

    def losses(
        self, scores: Tensor, lengths: Tensor, segments: Sequence[Segments], targets: Tensor
    ) -> Tensor:
        """Each chunk's loss ``(B,)``. ``targets`` are its :func:`aligned_outputs`, ``(B, T)``."""

    def acoustic_model(self, network: nn.Module) -> NetworkModel:
        """The trained ``network``, as a search must use it."""


@dataclass
class CrossEntropy:
    """The network gives posteriors. A search divides them by the priors, and uses transitions."""

    counts: OutputCounts
    subsampling: int
    lm_weight: ClassVar[float] = 2.5

    def logits(self, scores: Tensor) -> Tensor:
        return scores

    def losses(
        self, scores: Tensor, lengths: Tensor, segments: Sequence[Segments], targets: Tensor
    ) -> Tensor:
        rows = scores.flatten(0, 1), targets.flatten()
        losses = cross_entropy(*rows, reduction="none", label_smoothing=_LABEL_SMOOTHING)
        return losses.view_as(targets).where(length_mask(lengths, scores.shape[1]), 0.0).sum(1)

    def acoustic_model(self, network: nn.Module) -> NetworkModel:
        log_priors, log_transitions = self.counts
        # The priors of the smoothed labels. The true ones would favour a rare output everywhere.
        priors = (1 - _LABEL_SMOOTHING) * log_priors.exp() + _LABEL_SMOOTHING / len(log_priors)
        step = self.subsampling
        model = NetworkModel(network, len(priors), step, priors.log().tolist(), _shifts(step))
        model.log_transitions.copy_(log_transitions)
        return model


@dataclass
class LatticeFreeMMI:
    """The network gives likelihoods. Multiplied by the priors, they also serve for the loss's
    cross-entropy term, which then needs no second head."""

    loss: MMILoss
    log_priors: Tensor
    subsampling: int
    lm_weight: ClassVar[float] = 1.1

    def logits(self, scores: Tensor) -> Tensor:
        return scores + self.log_priors

    def losses(
        self, scores: Tensor, lengths: Tensor, segments: Sequence[Segments], targets: Tensor
    ) -> Tensor:
        steps = self.subsampling, round(_TOLERANCE * self.subsampling)
        chunk, graphs = (0, scores.shape[1] * self.subsampling), []
        for units, bounds in segments:
            spans = np.column_stack([bounds[:-1], bounds[1:]]).round()
            graphs.append(self.loss.timed_graph(units, spans, chunk, *steps))
        xent_scores = self.logits(scores) if self.loss.xent_weight else None
        return self.loss(scores, lengths, graphs, xent_scores=xent_scores)

    def acoustic_model(self, network: nn.Module) -> NetworkModel:
        step = self.subsampling
        return NetworkModel(network, self.loss.n_outputs, step, (), _shifts(step))
