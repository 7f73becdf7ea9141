"""Emissions over vector-quantised frames, with codebooks that all states share."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.devices import wide, widest_dtype
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import take_columns
from hmmtorch.emissions.discrete.categorical import count_symbols, look_up
from hmmtorch.emissions.discrete.codebook import Codebook
from hmmtorch.emissions.discrete.streams import Columns, distance_groups, stream_columns
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_count, check_number


class Quantized(Emission):
    """Discrete HMM emissions: vector quantisation, then a table of code probabilities per state.

    Training first fits the codebooks, and EM then keeps them fixed.

    Args:
        n_states, n_codes, n_features: The number of states, of codes per codebook and of features.
        streams: The features of each codebook, as lists of indices or ``feature_kinds``. The
            streams' log scores are summed. By default, one codebook covers all features.
        feature_kinds: A label per feature, as in ``FrontEnd.feature_kinds``.
        distance: Which features share a variance in the distance. ``"standardized"``: none.
            ``"by_kind"``: the spectrum, and each of its derivatives. ``"multi_feature"``: all of
            those together (Peinado et al., eq. 1). ``"euclidean"``: all features.
        initialization: As for ``Codebook``.
        temperature: If above 0, frames are softly assigned to codes as by ``Codebook.soft``, which
            gives the centroids a gradient.
        probability_floor: The minimum probability of a code in EM.

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm = ht.HMM(ht.Quantized(3, n_codes=8, n_features=4, streams=[[0, 1], [2, 3]]))
        >>> history = ht.fit(hmm, [torch.randn(200, 4)], max_iter=2, progress=False)
        >>> hmm.emissions.probabilities.shape
        torch.Size([3, 2, 8])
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
            given = len(self.feature_kinds)
            raise InputError(f"feature_kinds must have {n_features} labels, not {given}.")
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
        self._preview: Tensor | None = None

    @property
    def probabilities(self) -> Tensor:
        """The code probabilities, ``(total_states, streams, n_codes)``."""
        return self.table().exp()

    @probabilities.setter
    def probabilities(self, values: Any) -> None:
        self.table.set("probabilities", values)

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
        # Each sampled code is decoded to a feature vector. Features in no stream are 0.
        frames = self.table.logits.new_zeros(len(states), self.n_features)
        for stream, table in enumerate(self.probabilities.unbind(1)):
            codes = torch.multinomial(table[states], 1, generator=generator)[:, 0]
            frames[:, self.streams[stream]] = self._decode(stream, codes, generator)
        return frames

    def preview(self, frames: Tensor) -> None:
        self._preview = frames

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        first, self._preview = self._preview, None
        for codebook, columns in zip(self.codebooks, self.streams, strict=True):
            codebook.fit(frames[:, columns], None if first is None else first[:, columns])
        self.table.assign(torch.ones_like(self.table.logits))

    def _decode(self, stream: int, codes: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.codebooks[stream].centroids[codes]

    def _code_scores(self, stream: int, frames: Tensor) -> Tensor | None:
        """Each code's log weight ``(B, T, n_codes)``, or None for hard quantisation."""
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
            code_scores = self._code_scores(stream, part)
            if code_scores is None:
                scores.append(look_up(table, self.codebooks[stream](part), models))
            else:
                peak, _, _, total = _mix(code_scores, table, models)
                scores.append((peak + total.log()).to(table.dtype))
        return sum(scores[1:], scores[0])

    @torch.no_grad()
    def _accumulate(self, frames: Tensor, occupancy: Tensor, models: Tensor | None) -> Statistics:
        statistics, counts = Statistics(), []
        for stream, (part, table) in enumerate(self._parts(frames, models)):
            code_scores = self._code_scores(stream, part)
            if code_scores is None:
                codes = self.codebooks[stream](part)
                counts.append(count_symbols(table.shape, codes, occupancy, models))
                continue
            _, shares, weights, total = _mix(code_scores, table, models)
            ratios = occupancy / total
            per_sequence = (ratios.mT @ shares) * weights
            rows = ratios.new_zeros(len(ratios), dtype=torch.long) if models is None else models
            counts.append(per_sequence.new_zeros(table.shape).index_add_(0, rows, per_sequence))
            statistics.update(self._accumulate_codes(stream, part, shares * (ratios @ weights)))
        return Statistics(statistics, counts=torch.stack(counts, 2).flatten(0, 1))

    def _accumulate_codes(self, stream: int, frames: Tensor, occupancy: Tensor) -> Statistics:
        """Statistics of the codes themselves, given their ``occupancy`` ``(B, T, n_codes)``."""
        return Statistics()


def _mix(code_scores: Tensor, table: Tensor, models: Tensor | None) -> tuple[Tensor, ...]:
    """A sum over codes as a matrix product, in float64 so that TF32 and autocast leave it alone.

    Returns:
        Each frame's largest log code score, the code likelihoods relative to that, the mixture
        weights, and each state's relative likelihood.
    """
    peak = code_scores.detach().amax(-1, keepdim=True)
    lowest = -300 if widest_dtype(peak.device) == torch.float64 else -60
    shares = wide(code_scores - peak).clamp(min=lowest).exp()
    weights = wide(table[0] if models is None else table[models]).exp()
    return peak, shares, weights, shares @ weights.mT
