"""A hidden semi-Markov model."""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.batching.sequences import Values
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions import Emission
from hmmtorch.emissions.probabilities import check_probabilities
from hmmtorch.errors import InputError, check_choice
from hmmtorch.models.durations import DISTRIBUTIONS
from hmmtorch.models.hmm import HMM
from hmmtorch.models.transitions import Transitions


class SemiMarkovHMM(HMM):
    """An HMM whose states have explicit duration distributions (Juang and Rabiner, eq. 37).

    Self-loops are removed, and each state's other arcs are renormalised. With ``force_end`` the
    last segment is complete; without, it is right-censored by the end of the sequence.

    Args:
        emissions, topology, options: As for ``HMM``.
        distribution: ``"gamma"``, ``"gaussian"``, ``"histogram"``, ``"uniform"`` or
            ``"geometric"``.
        min_duration, max_duration: The range of a state's duration, in frames, inclusive.
        duration_probs: Initial probabilities ``(S, max_duration)`` of lasting 1, 2, ... frames, to
            which ``distribution`` is fitted. By default they are uniform.

    Example:
        >>> import torch, hmmtorch as ht
        >>> synthetic = [torch.tensor(([0] * 3 + [1] * 5) * 10)]
        >>> emissions = ht.Categorical.from_parameters([[0.9, 0.1], [0.1, 0.9]])
        >>> hmm = ht.SemiMarkovHMM(emissions, max_duration=10)
        >>> history = ht.fit(hmm, synthetic, progress=False)
        >>> hmm.duration_probs.argmax(1) + 1  # Each state's most probable duration.
        tensor([3, 5])
    """

    def __init__(
        self,
        emissions: Emission,
        topology: str | Values | Transitions = "ergodic",
        *,
        distribution: str = "gamma",
        min_duration: int = 1,
        max_duration: int = 50,
        duration_probs: Values | None = None,
        **options: Any,
    ) -> None:
        super().__init__(emissions, topology, **options)
        if isinstance(topology, Transitions):
            return
        self.transitions.require_plain("SemiMarkovHMM")
        graph, like = self.transitions, self.log_start
        kind = DISTRIBUTIONS[check_choice("distribution", distribution, DISTRIBUTIONS)]
        censored = not options.get("force_end", False)
        durations = kind(self.n_states, min_duration, max_duration, censored).to(like)
        if duration_probs is not None:
            shape = self.n_states, max_duration
            counts = check_probabilities("duration_probs", duration_probs, shape)
            counts = to_device(counts, like.device)
            if counts[:, : min_duration - 1].any():
                raise InputError(f"duration_probs allows fewer than {min_duration=} frames.")
            durations.update(counts[None], torch.zeros_like(counts[None]))
        matrix = wide(self.log_trans.detach()).exp().fill_diagonal_(0.0)
        start = wide(like.detach()).exp()
        self.transitions = Transitions.of(matrix, start, graph.final[0], graph.floor).to(like)
        self.transitions.durations, self.transitions.silence = durations, graph.silence

    @property
    def duration_probs(self) -> Tensor:
        """Each state's probability of lasting 1, 2, ... frames, ``(S, max_duration)``."""
        assert self.transitions.durations is not None
        return self.transitions.durations()[0][0].exp()
