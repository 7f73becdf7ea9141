"""Filtering a sequence as it arrives."""

import warnings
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

    The results are those of the whole sequence at once: it keeps the emissions' ``left_context`` of
    earlier frames. It warns of emissions that need later frames, or do not say what they need.

    Attributes:
        log_prob: The log likelihood of all the frames so far.
    """

    def __init__(self, hmm: HMMStack) -> None:
        self._hmm, self.log_prob = hmm, 0.0
        self._log_next = wide(hmm.transitions.start()[0].detach())
        self._earlier: Tensor | None = None
        left, right = hmm.emissions.left_context, hmm.emissions.right_context
        if left is None or right != 0:
            warnings.warn(
                f"The emissions have left_context={left} and right_context={right}, so results "
                "near the ends of a chunk may differ from filter(). For exact ones, use a causal "
                "network, and set left_context and right_context=0 on it.",
                stacklevel=3,
            )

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
        new = batch.frames
        seen = new if self._earlier is None else torch.cat([self._earlier, new], 1)
        kept = min(seen.shape[1], self._hmm.emissions.left_context or 0)
        self._earlier = seen[:, seen.shape[1] - kept :].clone() if kept else None
        scores = self._hmm.emit(seen)[:, -new.shape[1] :]
        log_trans: Any = self._hmm.transitions().log_trans
        total, log_posteriors = F.filtered(scores, log_trans, self._log_next)
        # In logarithms, so that a state too improbable for a float can still come back.
        arcs = self._hmm.transitions.log_matrix()[0]
        self._log_next = (log_posteriors[0, -1, :, None] + arcs).logsumexp(0)
        self.log_prob += float(total)
        return log_posteriors[0].exp().to(scores.dtype)
