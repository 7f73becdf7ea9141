"""Emissions that read frames through codebooks which all the states share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.devices import wide, widest
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import take_columns
from hmmtorch.emissions.discrete.categorical import count_symbols, look_up
from hmmtorch.emissions.discrete.codebook import Codebook
from hmmtorch.emissions.discrete.streams import Columns, distance_groups, stream_columns
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number


class Quantized(Emission):
    """A discrete HMM's emissions: codebooks, and each state's probability of each code.

    Training starts by fitting the codebooks, and EM then leaves them as they are.

    Args:
        streams: The features that each codebook sees, as positions or ``feature_kinds``. The
            streams' log scores add. By default, one codebook sees them all.
        feature_kinds: What each feature is, as ``FrontEnd.feature_kinds`` gives it.
        distance: ``"standardized"`` divides each feature by its variance. ``"by_kind"`` has one
            variance for the spectrum and one for each of its derivatives, ``"multi_feature"`` one
            for all of those (Peinado's eq. 1), and ``"euclidean"`` one for everything.
        initialization: As for ``Codebook``.
        temperature: Above 0, a frame is shared among the codes by ``Codebook.soft``. The centroids
            then have a gradient.
        probability_floor: The least probability that EM gives a code.
    """

    shared: tuple[str, ...] = ("codebooks",)
    n_features: int

    def __init__(
        self,
        n_states: int,
        n_codes: int = 64,
        n_features: int = 1,
        *,
        streams: Columns | None = None,
        feature_kinds: Sequence[str] | None = None,
        distance: str = "by_kind",
        initialization: str = "splitting",
        temperature: float = 0.0,
        probability_floor: float = 1e-4,
    ) -> None:
        super().__init__(n_states, check_count("n_features", n_features))
        self.n_codes = check_count("n_codes", n_codes)
        self.check_size(n_codes * n_features)
        self.feature_kinds = list(feature_kinds or ["feature"] * n_features)
        if len(self.feature_kinds) != n_features:
            raise InputError(f"feature_kinds must name each of the {n_features} features.")
        self.streams = stream_columns(streams, self.feature_kinds)
        self.distance, self.initialization = distance, initialization
        self.temperature = check_number("temperature", temperature)
        self.probability_floor = check_number("probability_floor", probability_floor, maximum=1)
        groups = distance_groups(distance, self.feature_kinds)
        self.codebooks: Any = nn.ModuleList(
            Codebook(n_codes, len(x), groups=[groups[i] for i in x], initialization=initialization)
            for x in self.streams
        )
        self.table = Probabilities(torch.randn(n_states, len(self.streams), n_codes).exp())
        self._first: Tensor | None = None

    @property
    def probabilities(self) -> Tensor:
        """``(total_states, streams, n_codes)``."""
        return self.table().exp()

    def forward(self, frames: Tensor) -> Tensor:
        return self._score(frames, None)

    def score_own(self, frames: Tensor, models: Tensor) -> Tensor:
        return self._score(frames, models)

    def accumulate(self, frames: Tensor, occupancy: Tensor) -> Statistics:
        return self._accumulate(frames, occupancy, None)

    def accumulate_own(self, frames: Tensor, occupancy: Tensor, models: Tensor) -> Statistics:
        return self._accumulate(frames, occupancy, models)

    def update(self, statistics: Statistics) -> None:
        self.table.update(statistics["counts"], self.probability_floor)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """A drawn code stands for its centroid. A feature in no stream is 0."""
        frames = self.table.logits.new_zeros(len(states), self.n_features)
        for stream, table in enumerate(self.probabilities.unbind(1)):
            codes = torch.multinomial(table[states], 1, generator=generator)[:, 0]
            frames[:, self.streams[stream]] = self._decode(stream, codes, generator)
        return frames

    def preview(self, frames: Tensor) -> None:
        self._first = frames

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        first, self._first = self._first, None
        for codebook, columns in zip(self.codebooks, self.streams, strict=True):
            codebook.fit(frames[:, columns], None if first is None else first[:, columns])
        self.table.assign(torch.ones_like(self.table.logits))

    def _decode(self, stream: int, codes: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.codebooks[stream].centroids[codes]

    def _evidence(self, stream: int, frames: Tensor) -> Tensor | None:
        """Each code's log weight ``(B, T, n_codes)``, or None if the nearest takes it all."""
        if not self.temperature:
            return None
        return (self.codebooks[stream].distances(frames) / -self.temperature).log_softmax(-1)

    def _parts(self, frames: Tensor, models: Tensor | None) -> list[tuple[Tensor, Tensor]]:
        """Each stream's features, and its log table ``(models or 1, states, n_codes)``."""
        tables = self.table().unflatten(0, (1 if models is None else self.n_models, -1)).unbind(2)
        parts = [take_columns(frames, columns) for columns in self.streams]
        return list(zip(parts, tables, strict=True))

    def _score(self, frames: Tensor, models: Tensor | None) -> Tensor:
        scores = []
        for stream, (part, table) in enumerate(self._parts(frames, models)):
            evidence = self._evidence(stream, part)
            if evidence is None:
                scores.append(look_up(table, self.codebooks[stream](part), models))
            else:
                level, _, _, total = _mix(evidence, table, models)
                scores.append((level + total.log()).to(table.dtype))
        return sum(scores[1:], scores[0])

    @torch.no_grad()
    def _accumulate(self, frames: Tensor, occupancy: Tensor, models: Tensor | None) -> Statistics:
        statistics, counts = Statistics(), []
        for stream, (part, table) in enumerate(self._parts(frames, models)):
            evidence = self._evidence(stream, part)
            if evidence is None:
                codes = self.codebooks[stream](part)
                counts.append(count_symbols(table.shape, codes, occupancy, models))
                continue
            _, shares, weights, total = _mix(evidence, table, models)
            ratios = occupancy / total
            own = (ratios.mT @ shares) * weights
            rows = own.new_zeros(len(own), dtype=torch.long) if models is None else models
            counts.append(own.new_zeros(table.shape).index_add_(0, rows, own))
            statistics.update(self._accumulate_codes(stream, part, shares * (ratios @ weights)))
        return Statistics(statistics, counts=torch.stack(counts, 2).flatten(0, 1))

    def _accumulate_codes(self, stream: int, frames: Tensor, occupancy: Tensor) -> Statistics:
        """Statistics of the codes themselves, given their ``occupancy`` ``(B, T, n_codes)``."""
        return Statistics()


def _mix(evidence: Tensor, table: Tensor, models: Tensor | None) -> tuple[Tensor, ...]:
    """A sum over codes as a matrix product, in float64 so that TF32 and autocast leave it alone.

    Returns:
        Each frame's largest log evidence, its evidence relative to that, the weights, and the
        relative total for each state.
    """
    level = evidence.detach().amax(-1, keepdim=True)
    lowest = -300 if widest(level.device) == torch.float64 else -60
    shares = wide(evidence - level).clamp(min=lowest).exp()
    weights = wide(table[0] if models is None else table[models]).exp()
    return level, shares, weights, shares @ weights.mT
