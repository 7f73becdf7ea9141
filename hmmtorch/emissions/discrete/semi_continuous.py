"""Tied mixtures."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from hmmtorch.devices import compute_dtype
from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.discrete.quantized import Quantized
from hmmtorch.emissions.discrete.streams import Columns
from hmmtorch.emissions.gaussian.mixture import GaussianMixture
from hmmtorch.emissions.statistics import Statistics


class SemiContinuous(Quantized):
    """Tied mixtures: states share Gaussians but not weights (Juang and Rabiner, section 3.3).

    Each Gaussian is initialised from a codebook cell. EM and MMI then update the Gaussians too.

    Args:
        n_states, n_codes, n_features, streams, feature_kinds: As for ``Quantized``.
        distance, initialization, probability_floor: Likewise.
        covariance, variance_floor: As for ``GaussianMixture``.

    Attributes:
        gaussians: For each stream, a ``GaussianMixture`` with one Gaussian per code.

    Example:
        >>> import torch, hmmtorch as ht
        >>> hmm = ht.HMM(ht.SemiContinuous(n_states=3, n_codes=8, n_features=2))
        >>> history = ht.fit(hmm, [torch.randn(200, 2)], max_iter=2, progress=False)
        >>> hmm.emissions.gaussians[0].means.shape
        torch.Size([8, 1, 2])
    """

    shared = ("codebooks", "gaussians")
    uncounted_parts = ("codebooks",)  # They only initialise the Gaussians.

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
        covariance: str = "diagonal",
        variance_floor: float = 1e-6,
        probability_floor: float = 1e-4,
    ) -> None:
        super().__init__(
            n_states,
            n_codes,
            n_features,
            streams=streams,
            feature_kinds=feature_kinds,
            distance=distance,
            initialization=initialization,
            probability_floor=probability_floor,
        )
        self.covariance, self.variance_floor = covariance, variance_floor
        options: dict[str, Any] = {"covariance": covariance, "variance_floor": variance_floor}
        gaussians = (GaussianMixture(n_codes, 1, len(x), **options) for x in self.streams)
        self.gaussians: Any = nn.ModuleList(gaussians)

    def update(self, statistics: Statistics) -> None:
        super().update(statistics)
        for name, gaussians in self.inner_emissions().items():
            gaussians.update(statistics[name])

    def inner_emissions(self) -> dict[str, Emission]:
        return {f"stream {stream}": gaussians for stream, gaussians in enumerate(self.gaussians)}

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        super().reset(frames)
        dtype = compute_dtype(self.table.logits)
        for stream, gaussians in enumerate(self.gaussians):
            features = frames[:, self.streams[stream]]
            cells = one_hot(self.codebooks[stream](features), self.n_codes).to(dtype)
            gaussians.reset(features)
            gaussians.update(gaussians.accumulate(features[None], cells[None]))

    def constrain(self) -> None:
        for gaussians in self.gaussians:
            gaussians.constrain()

    def _decode(self, stream: int, codes: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.gaussians[stream].sample(codes, generator)

    def _code_scores(self, stream: int, frames: Tensor) -> Tensor:
        return self.gaussians[stream](frames)

    def _accumulate_codes(self, stream: int, frames: Tensor, occupancy: Tensor) -> Statistics:
        mass = occupancy.to(compute_dtype(self.table.logits))
        return Statistics({f"stream {stream}": self.gaussians[stream].accumulate(frames, mass)})
