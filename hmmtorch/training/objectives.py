"""Discriminative objectives."""

from abc import ABC, abstractmethod

from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from hmmtorch.data.batching import Batch
from hmmtorch.errors import check_flag, check_number
from hmmtorch.models import Classifier


class Objective(nn.Module, ABC):
    """A loss for the gradient loop to minimise."""

    def prepare(self, model: Classifier) -> None:
        """Called once, before training."""

    @abstractmethod
    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        """Each sequence's loss, ``(B,)``.

        Args:
            scores: The model's ``joint_scores``, ``(B, words)``. A rival's may be ``-inf``.
            batch: The sequences, with the index of each spoken word in ``targets``.
        """


class MMI(Objective):
    """Maximum mutual information: the spoken word's negative log posterior.

    The class priors are the recognizer's and stay fixed, so this is also conditional maximum
    likelihood (Juang and Rabiner, eqs. 25 and 26).

    Args:
        acoustic_scale: Multiplies the joint log probabilities. The trained recognizer keeps it.
        per_frame: Also divide them by the sequence's length. Raw likelihood ratios saturate the
            softmax, which leaves a well-trained model with no gradient.
    """

    def __init__(self, *, acoustic_scale: float = 0.3, per_frame: bool = True) -> None:
        super().__init__()
        self.acoustic_scale = check_number("acoustic_scale", acoustic_scale, positive=True)
        self.per_frame = check_flag("per_frame", per_frame)

    def prepare(self, model: Classifier) -> None:
        model.set_acoustic_scale(self.acoustic_scale, per_frame=self.per_frame)

    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        assert batch.targets is not None
        return cross_entropy(scores, batch.targets, reduction="none")
