"""Filtering a sequence as it arrives."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.devices import compute_dtype, wide
from hmmtorch.errors import InputError
from hmmtorch.models.base import HMMStack


class OnlineFilter:
    """Filters one sequence in chunks, in constant memory. ``HMM.online_filter`` creates it.

    It keeps the emissions' ``left_context`` of past frames, so the results equal ``HMM.filter``'s.
    It warns if the emissions need future frames, or do not declare their context.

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
        """The predicted state probabilities ``(S,)`` of the next frame."""
        return self._log_next.exp().to(compute_dtype(self._hmm.transitions.start.logits))

    @torch.no_grad()
    def update(self, frames: Any) -> Tensor:
        """The filtered state probabilities ``(T, S)`` of the next ``frames`` ``(T, D)``.

        Pass one frame as ``(1, D)``. ``(D,)`` is rejected, since it could be ``D`` frames.
        """
        if hasattr(frames, "__len__") and not len(frames):
            return self.next_state_probs.expand(0, -1)
        if np.ndim(frames) < 1 + ((self._hmm.emissions.n_features or 1) > 1):
            raise InputError(
                f"frames must have shape (frames, features), not {tuple(np.shape(frames))}. "
                "For one frame, pass [frame]."
            )
        (batch,) = self._hmm.batches([frames])
        new = batch.frames
        seen = new if self._earlier is None else torch.cat([self._earlier, new], 1)
        kept = min(seen.shape[1], self._hmm.emissions.left_context or 0)
        self._earlier = seen[:, seen.shape[1] - kept :].clone() if kept else None
        scores = self._hmm.emit(seen)[:, -new.shape[1] :]
        log_trans: Any = self._hmm.transitions().log_trans
        total, log_posteriors = F.filtered(scores, log_trans, self._log_next)
        # In the log domain, so that a state whose probability would underflow can still recover.
        arcs = self._hmm.transitions.log_matrix()[0]
        self._log_next = (log_posteriors[0, -1, :, None] + arcs).logsumexp(0)
        self.log_prob += float(total)
        return log_posteriors[0].exp().to(scores.dtype)
