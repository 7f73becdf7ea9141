"""Filtering a sequence as it arrives."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.devices import wide
from hmmtorch.errors import InputError
from hmmtorch.models.base import HMMStack


class OnlineFilter:
    """Follows one sequence, a chunk at a time, in constant memory. ``HMM.online_filter`` makes it.

    The results are those of the whole sequence at once, unless the emissions look at neighbouring
    frames, as a network may.

    Attributes:
        log_prob: The log likelihood of all the frames so far.
    """

    def __init__(self, hmm: HMMStack) -> None:
        self._hmm, self.log_prob = hmm, 0.0
        self._log_next = wide(hmm.transitions.start()[0].detach())

    @property
    def next_state_probs(self) -> Tensor:
        """Each state's probability ``(S,)`` at the frame that comes next."""
        return self._log_next.exp().to(self._hmm.transitions.start.logits.dtype)

    @torch.no_grad()
    def update(self, frames: Any) -> Tensor:
        """Take ``(T, D)`` frames, and give each state's probability at each, ``(T, S)``.

        One frame is ``(1, D)``, and is refused as ``(D,)``, which could be ``D`` frames.
        """
        if hasattr(frames, "__len__") and not len(frames):
            return self.next_state_probs.expand(0, -1)
        if np.ndim(frames) < 1 + ((self._hmm.emissions.n_features or 1) > 1):
            raise InputError("frames must be (frames, features). For one frame, pass [frame].")
        (batch,) = self._hmm.batches([frames])
        scores, log_trans, *_ = self._hmm.own_trellis(batch)
        total, log_posteriors = F.filtered(scores, log_trans, self._log_next)
        # In logarithms, so that a state too improbable for a float can still come back.
        arcs = self._hmm.transitions.log_matrix()[0]
        self._log_next = (log_posteriors[0, -1, :, None] + arcs).logsumexp(0)
        self.log_prob += float(total)
        return log_posteriors[0].exp().to(scores.dtype)
