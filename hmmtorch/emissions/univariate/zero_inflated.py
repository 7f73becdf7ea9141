"""Zero inflation of any emission over one feature."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from hmmtorch.devices import at_least_float32, wide
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import Composite
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.univariate.base import linked
from hmmtorch.emissions.univariate.bernoulli import estimated_logit, logit
from hmmtorch.errors import InputError


class ZeroInflated(Composite):
    """In each state, a frame is exactly 0 with some probability, and otherwise from ``emissions``.

    Args:
        emissions: Counts or a density over one feature, kept as ``parts[0]``. For several features,
            join one ``ZeroInflated`` for each with ``Streams``.

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm = ht.HMM(ht.ZeroInflated(ht.Gamma(n_states=1)))
        >>> history = ht.fit(hmm, [torch.tensor([0.0, 1.5, 0.7, 2.0])])
        >>> round(hmm.emissions.zero_probs.item(), 2)
        0.25
    """

    parameter_groups: ClassVar = {"zero_logits": "weights"}
    zero_probs = linked("zero_logits", logit, torch.sigmoid, "from 0 to 1", "P(extra zero | state)")
    score_own, accumulate_own = Emission.score_own, Emission.accumulate_own
    accumulate_nearest = Emission.accumulate_nearest

    def __init__(self, emissions: Emission) -> None:
        super().__init__([emissions], getattr(emissions, "n_states", 1), 1)
        if emissions.n_features not in (1, None) or emissions.left_context or emissions.n_appended:
            raise InputError(
                "ZeroInflated needs emissions over one feature, with no inputs or lags, not "
                f"{emissions!r}. For several features, join one for each with Streams."
            )
        like = next(emissions.parameters(), torch.empty(0))
        self.zero_logits = nn.Parameter(like.new_full((self.n_states, 1), -1.0))
        self._discrete = emissions._discrete

    def settings(self) -> dict[str, Any]:
        return {"emissions": self.parts[0]}

    def views(self, frames: Tensor) -> list[Tensor]:
        return [frames if self._discrete else frames.where(frames != 0, 1)]

    def _both(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The log weight ``(B, T, S)`` of an extra zero, and of a draw from the part."""
        logits, zero = at_least_float32(self.zero_logits[:, 0]), frames == 0
        drawn = self.parts[0](*self.views(frames)) + logsigmoid(-logits)
        never = torch.finfo(drawn.dtype).min
        return logsigmoid(logits).where(zero, never), drawn.where(self._discrete | ~zero, never)

    def forward(self, frames: Tensor) -> Tensor:
        extra, drawn = self._both(frames)
        return torch.stack([extra, drawn]).logsumexp(0).where(frames == 0, drawn)

    @torch.no_grad()
    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        extra, drawn = self._both(frames)
        zeros = occupancy * (extra - drawn).sigmoid().to(occupancy.dtype) * (frames == 0)
        counts = {"zeros": wide(zeros).sum((0, 1)), "frames": wide(occupancy).sum((0, 1))}
        return Statistics(super().accumulate(frames, occupancy - zeros) | counts)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        super().update(statistics)
        now, frames = wide(self.zero_logits[:, 0]), statistics["frames"]
        estimate = estimated_logit(statistics["zeros"] / frames, now)
        self.zero_logits[:, 0] = estimate.where(frames > 0, now)

    def find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        fault = self.parts[0].find_faults(*self.views(frames))
        return fault and (fault[0], fault[1].removesuffix(" For zeros, wrap it in ZeroInflated."))

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        others = frames[frames[:, 0] != 0]
        self.zero_logits.fill_(-1.0)
        super().reset(others if len(others) else frames)

    def partition(self, frames: Tensor, generator: torch.Generator) -> Tensor:
        # Zeros are shared out, or they would take a state to themselves.
        others = frames[:, 0] != 0
        shares = wide(frames.new_ones(len(frames), self.n_states)) / self.n_states
        if others.any():
            shares[others] = wide(self.parts[0].partition(frames[others], generator))
        return shares

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        zero = torch.bernoulli(self.zero_probs[states], generator=generator).bool()
        return self.parts[0].sample(states, generator).masked_fill(zero, 0)

    def marginal_cdf(self, frames: Tensor) -> Tensor:
        step = wide(frames[..., None, :] >= 0)
        return wide(self.parts[0].marginal_cdf(frames)).lerp(step, wide(self.zero_probs))

    def means_by_state(self) -> Tensor | None:
        means = self.parts[0].means_by_state()
        return None if means is None else means * (1 - self.zero_probs)
