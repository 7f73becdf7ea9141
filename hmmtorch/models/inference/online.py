"""Filtering a sequence as it arrives."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.batching.sequences import Values
from hmmtorch.devices import compute_dtype
from hmmtorch.errors import InputError
from hmmtorch.functional.expansion import by_state
from hmmtorch.models.inference.chain import StateChain


class OnlineFilter:
    """Filters one sequence in chunks, in constant memory. ``HMM.online_filter`` creates it.

    It keeps the emissions' ``left_context`` of past frames, so the results equal ``HMM.filter``'s.
    It warns if the emissions need future frames, or do not declare their context.

    Attributes:
        log_prob: The log likelihood of all the frames so far.
    """

    def __init__(self, hmm: StateChain) -> None:
        self._hmm, self.log_prob = hmm, 0.0
        # In the log domain, so that a state whose probability would underflow can still recover.
        self._log_last: Tensor | None = None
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
    @torch.no_grad()
    def next_state_probs(self) -> Tensor:
        """The predicted state probabilities ``(S,)`` of the next frame."""
        if getattr(self._hmm, "transition_coefficients", None) is not None:
            raise InputError("The next state depends on the next inputs. Use hmm.forecast.")
        return self._probs(self._filtered(self._hmm._zeros(1, 1), None))[0]

    def _filtered(self, scores: Tensor, inputs: Tensor | None) -> F.Filtered:
        """Filter one chunk. After the first, the previous frame is prepended with a score of 0."""
        again = 0, 0, int(self._log_last is not None), 0
        inputs = None if inputs is None else pad(inputs, again)
        scores, log_trans, log_start = self._hmm._open(pad(scores, again), inputs)
        log_start = log_start if self._log_last is None else self._log_last
        total, rows = F.filtered(scores, log_trans, log_start)
        return F.Filtered(total, rows[0, again[2] :])

    def _probs(self, found: F.Filtered) -> Tensor:
        probs = by_state(found.log_posteriors.exp(), self._hmm.n_states)
        return probs.to(compute_dtype(next(self._hmm.parameters())))

    @torch.no_grad()
    def update(self, frames: Any, inputs: Values | None = None) -> Tensor:
        """The filtered state probabilities ``(T, S)`` of the next ``frames`` ``(T, D)``, given
        their ``inputs`` if the model takes any.

        Pass one frame as ``(1, D)``. ``(D,)`` is rejected, since it could be ``D`` frames.
        """
        if hasattr(frames, "__len__") and not len(frames):
            return self._hmm._zeros(0).to(compute_dtype(next(self._hmm.parameters())))
        min_ndim = 2 if (self._hmm.emissions.n_features or 1) > 1 else 1
        if not isinstance(frames, str) and np.ndim(frames) < min_ndim:
            raise InputError(
                f"frames must have shape (frames, features), not {tuple(np.shape(frames))}. "
                "For one frame, pass [frame]."
            )
        (batch,) = self._hmm.batches([frames], inputs=None if inputs is None else [inputs])
        new = batch.frames
        seen = new if self._earlier is None else torch.cat([self._earlier, new], 1)
        kept = min(seen.shape[1], self._hmm.emissions.left_context or 0)
        self._earlier = seen[:, seen.shape[1] - kept :].clone() if kept else None
        found = self._filtered(self._hmm.emit(seen)[:, -new.shape[1] :], batch.inputs)
        self._log_last = found.log_posteriors[-1].clone()
        self.log_prob += float(found.scores)
        return self._probs(found)
