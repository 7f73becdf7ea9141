"""Discriminative objectives (Juang and Rabiner, section 4.1)."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hmmtorch.batching.batches import Batch
from hmmtorch.errors import check_flag, check_number
from hmmtorch.models import SequenceModel
from hmmtorch.training.trainer import trainer_for


class Objective(nn.Module, ABC):
    """The base class of the losses that ``fit_discriminative`` minimises.

    Args:
        acoustic_scale: Multiplies the joint log probabilities. The trained model keeps it. By
            default, 0.3 for isolated words, or more if that leaves the posteriors near chance. A
            transcriber keeps its current scale.
        per_frame: Also divide the log probabilities by the sequence's length, which is the default
            for isolated words. Raw likelihood ratios saturate any smooth loss, which leaves a
            well-trained model with no gradient.
    """

    _error_ratio = 1.0  # Training is undone if it multiplies the training errors by clearly more.

    def __init__(
        self, *, acoustic_scale: float | None = None, per_frame: bool | None = None
    ) -> None:
        super().__init__()
        if acoustic_scale is not None:
            check_number("acoustic_scale", acoustic_scale, positive=True)
        self.acoustic_scale = acoustic_scale
        self.per_frame = None if per_frame is None else check_flag("per_frame", per_frame)

    def check(self, model: SequenceModel) -> None:
        """Raise ``InputError`` if the objective does not suit ``model``, trained or not."""

    def prepare(self, model: SequenceModel) -> None:
        """Called once before training. By default it sets the acoustic scale of ``model``."""
        model.set_acoustic_scale(self.acoustic_scale, per_frame=self.per_frame)

    @abstractmethod
    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        """Each sequence's loss, ``(B,)``.

        Args:
            scores: The model's ``joint_scores``, ``(B, words)``. A competitor's may be ``-inf``.
                For sentences there are two columns: the transcript, and all competitors together.
            batch: The sequences, with the index of each spoken word in ``targets``.
        """

    def losses(self, scores: Tensor, batch: Batch) -> Tensor:
        """:meth:`forward` on ``scores`` and ``batch``, but 0 where the target scores ``-inf``."""
        impossible = target_scores(scores, batch) == -math.inf
        return self(scores.masked_fill(impossible, 0.0), batch).masked_fill(impossible[:, 0], 0.0)

    def measure(self, model: SequenceModel, batch: Batch) -> tuple[Tensor, Tensor]:
        """The losses ``(B,)`` and hypothesis scores ``(B, hypotheses)`` of ``batch`` under
        ``model``. Override it for a loss that needs more than the scores."""
        scores = trainer_for(model).hypothesis_scores(batch)
        return self.losses(scores, batch), scores


def target_scores(scores: Tensor, batch: Batch) -> Tensor:
    """The spoken word's column of ``scores``, ``(B, 1)``."""
    assert batch.targets is not None
    return scores.gather(1, batch.targets[:, None])


def _score_differences(scores: Tensor, batch: Batch) -> Tensor:
    """Each competitor's score minus the spoken word's, and ``-inf`` for that word itself."""
    assert batch.targets is not None
    return (scores - target_scores(scores, batch)).scatter(1, batch.targets[:, None], -math.inf)


class MMI(Objective):
    """Maximum mutual information: the spoken word's negative log posterior.

    The class priors are the recognizer's and stay fixed, so this is also conditional maximum
    likelihood (eqs. 25 and 26). ``acoustic_scale`` and ``per_frame`` are as for ``Objective``.
    """

    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        assert batch.targets is not None
        return cross_entropy(scores, batch.targets, reduction="none")


class BoostedMMI(Objective):
    """MMI with ``boost`` added to every competitor's scaled score, which encourages a margin.

    ``acoustic_scale`` and ``per_frame`` are as for ``Objective``.
    """

    def __init__(
        self,
        *,
        boost: float = 2.0,
        acoustic_scale: float | None = None,
        per_frame: bool | None = None,
    ) -> None:
        super().__init__(acoustic_scale=acoustic_scale, per_frame=per_frame)
        self.boost = check_number("boost", boost)

    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        assert batch.targets is not None
        target = target_scores(scores, batch)
        boosted = (scores + self.boost).scatter(1, batch.targets[:, None], target)
        return cross_entropy(boosted, batch.targets, reduction="none")


class Corrective(Objective):
    """Corrective training: a hinge loss, summed over the competitors whose scaled score comes
    within ``margin`` of the spoken word's. Only errors and near misses have a gradient.

    ``acoustic_scale`` and ``per_frame`` are as for ``Objective``.
    """

    def __init__(
        self,
        *,
        margin: float = 2.0,
        acoustic_scale: float | None = None,
        per_frame: bool | None = None,
    ) -> None:
        super().__init__(acoustic_scale=acoustic_scale, per_frame=per_frame)
        self.margin = check_number("margin", margin)

    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        return (_score_differences(scores, batch) + self.margin).relu().sum(1)


class MCE(Objective):
    """Minimum classification error: a smoothed error count, the sigmoid of the misclassification
    measure. A hopeless or mislabelled sequence costs 1, and has no gradient.

    Args:
        sharpness: The measure is a soft maximum of the competitors' scores minus the spoken word's.
            The higher this is, the more the best competitor dominates.
        margin: Added to the measure.
        acoustic_scale, per_frame: As for ``Objective``.
    """

    def __init__(
        self,
        *,
        sharpness: float = 2.0,
        margin: float = 0.0,
        acoustic_scale: float | None = None,
        per_frame: bool | None = None,
    ) -> None:
        super().__init__(acoustic_scale=acoustic_scale, per_frame=per_frame)
        self.sharpness = check_number("sharpness", sharpness, positive=True)
        self.margin = check_number("margin", margin)

    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        # Finite, since with no competitor the sum would have a NaN gradient.
        differences = (self.sharpness * _score_differences(scores, batch)).clamp(min=-1e30)
        mean = differences.logsumexp(1) - math.log(max(1, scores.shape[1] - 1))
        return torch.sigmoid(mean / self.sharpness + self.margin)
