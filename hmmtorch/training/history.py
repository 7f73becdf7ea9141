"""The learning curves that training returns."""

import logging
import math
from typing import NamedTuple, SupportsFloat

from hmmtorch import curves
from hmmtorch.errors import InputError

log = logging.getLogger(__name__)


class History(list[float]):
    """The data's total log likelihood at the start of each iteration of EM.

    Attributes:
        converged: Whether EM stopped because it had converged, rather than at ``max_iter``.
        n_frames: The number of frames in the total.
        n_skipped: The number of sequences skipped, because they have no valid state path.
    """

    converged: bool = False
    n_frames: int = 0
    n_skipped: int = 0

    def record(self, total: SupportsFloat, frames: SupportsFloat, skipped: SupportsFloat) -> None:
        self.append(float(total))
        self.n_frames, self.n_skipped = round(float(frames)), round(float(skipped))
        if math.isnan(self[-1]):
            raise InputError("The log likelihood is NaN: the data or model holds NaN or infinity.")
        per_frame = self[-1] / max(1, self.n_frames)
        log.debug("EM iteration %d: %.4f per frame", len(self), per_frame)
        curves.record(len(self) - 1, log_likelihood_per_frame=per_frame)


def tolerated_error_rate(rate: float, n_sequences: float) -> float:
    """The highest error rate not clearly above ``rate``: one standard error and one error more."""
    return rate + math.sqrt(rate * (1 - rate) / n_sequences) + 1 / n_sequences


class Epoch(NamedTuple):
    """The results of one epoch of training.

    Attributes:
        epoch: The epoch's number. Epoch 0 is the model before training.
        loss, error_rate: On the training data, averaged over the epoch's steps.
        held_out_loss, held_out_error_rate: On the held-out data after the epoch, if there is any.
    """

    epoch: int
    loss: float
    error_rate: float
    held_out_loss: float | None = None
    held_out_error_rate: float | None = None


class Epochs(list[Epoch]):
    """Every epoch of a run, from 0.

    Attributes:
        kept: The epoch whose parameters the model was left with.
        n_skipped: The number of training sequences skipped, because their labels have no valid
            state path. They count as errors, but not in the mean loss.
    """

    kept: int = 0
    n_skipped: int = 0

    def record(self, epoch: Epoch) -> None:
        self.append(epoch)
        log.debug("%s", epoch)
        curves.record(epoch.epoch, **dict(zip(Epoch._fields[1:], epoch[1:], strict=True)))

    def last_is_best(self, n_held_out: float) -> bool:
        """Whether the last epoch has the lowest held-out loss, without clearly more errors.

        The loss is the steadier measure, but can fall just because the posteriors sharpen. So the
        error rate may exceed epoch 0's by no more than its standard error and one sequence.
        """
        first, kept, last = self[0], self[self.kept], self[-1]
        assert last.held_out_loss is not None
        assert kept.held_out_loss is not None
        max_rate = tolerated_error_rate(first.held_out_error_rate or 0.0, n_held_out)
        improved = last.held_out_loss < kept.held_out_loss
        return improved and (last.held_out_error_rate or 0) <= max_rate
