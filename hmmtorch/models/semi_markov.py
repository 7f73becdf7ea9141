"""A hidden semi-Markov model."""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import send, wide
from hmmtorch.emissions import Emission
from hmmtorch.emissions.probabilities import check_probabilities
from hmmtorch.errors import InputError, check_choice
from hmmtorch.models.durations import DISTRIBUTIONS
from hmmtorch.models.hmm import HMM
from hmmtorch.models.transitions import Transitions


class SemiMarkovHMM(HMM):
    """An HMM whose states have explicit durations (Juang and Rabiner, eq. 37).

    It takes the arguments of ``HMM``. A state's arc to itself is dropped, and its others are
    normalised. With ``force_end`` the last segment is a whole one; without, the end of the
    sequence may have cut it short.

    Args:
        distribution: ``"gamma"``, ``"gaussian"``, ``"histogram"``, ``"uniform"`` or
            ``"geometric"``, over the whole numbers from ``min_duration`` to ``max_duration``.
        duration_probs: First probabilities ``(S, max_duration)`` of 1, 2, ... frames. The nearest
            distribution of the chosen kind is used. By default they are flat.
    """

    def __init__(
        self,
        emissions: Emission,
        topology: Any = "ergodic",
        *,
        distribution: str = "gamma",
        min_duration: int = 1,
        max_duration: int = 50,
        duration_probs: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(emissions, topology, **options)
        if isinstance(topology, Transitions):
            return
        graph, like = self.transitions, self.log_start
        kind = DISTRIBUTIONS[check_choice("distribution", distribution, DISTRIBUTIONS)]
        censored = not options.get("force_end", False)
        durations = kind(self.n_states, min_duration, max_duration, censored).to(like)
        if duration_probs is not None:
            shape = self.n_states, max_duration
            counts = send(check_probabilities("duration_probs", duration_probs, shape), like.device)
            if counts[:, : min_duration - 1].any():
                raise InputError(f"duration_probs allows fewer than {min_duration=} frames.")
            durations.update(counts[None], torch.zeros_like(counts[None]))
        matrix = wide(self.log_trans.detach()).exp().fill_diagonal_(0.0)
        start = wide(like.detach()).exp()
        self.transitions = Transitions.of(matrix, start, graph.final[0], graph.floor).to(like)
        self.transitions.durations, self.transitions.silence = durations, graph.silence

    @property
    def duration_probs(self) -> Tensor:
        """``(S, max_duration)``: each state's probability of lasting 1, 2, ... frames."""
        assert self.transitions.durations is not None
        return self.transitions.durations()[0][0].exp()
