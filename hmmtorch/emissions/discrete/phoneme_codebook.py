"""A codebook of Gaussians, of which some stand for phonemes (Zhang et al.)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from hmmtorch.component import Component
from hmmtorch.devices import compute_dtype, wide
from hmmtorch.emissions.discrete.quantized import Quantized
from hmmtorch.emissions.gaussian.mixture import GaussianMixture
from hmmtorch.emissions.kmeans import kmeans
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.errors import InputError, check_count

_DIPHTHONGS = "AW", "AY", "EY", "OW", "OY"
_DIPHTHONG_ITERATIONS = 10
_WORST_DIVISOR = 4  # The free Gaussians start on the least likely quarter of the frames.


class GaussianCodebook(Component):
    """Maps each frame to the most probable Gaussian of a mixture.

    Attributes:
        fixed: A mask of the phoneme Gaussians, whose means and covariances EM does not update.
    """

    fixed: Tensor

    parameter_groups: ClassVar = {"mixing": "weights"}

    def __init__(self, gaussians: GaussianMixture) -> None:
        super().__init__()
        self.gaussians, n_codes = gaussians, gaussians.n_states
        self.mixing = Probabilities(torch.ones(n_codes))
        self.register_buffer("fixed", torch.zeros(n_codes, dtype=torch.bool))

    @property
    def centroids(self) -> Tensor:
        return self.gaussians.means[:, 0]

    def log_joint(self, frames: Tensor) -> Tensor:
        """The log joint probability of each frame and code, ``(B, T, n_codes)``."""
        return self.gaussians(frames) + self.mixing()

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        return self.log_joint(frames).argmax(-1)

    @torch.no_grad()
    def start(self, frames: Tensor, phonemes: Sequence[tuple[Tensor, int]]) -> None:
        """Fit 1 or 2 Gaussians to each phoneme's frames, and initialise the rest on ``frames``."""
        n_codes, generator = len(self.fixed), torch.Generator().manual_seed(0)
        if (n_fixed := sum(count for _, count in phonemes)) > n_codes:
            problem = f"The phonemes take {n_fixed} Gaussians, but n_codes is {n_codes}."
            raise InputError(f"{problem} Set n_codes to at least {n_fixed}.")
        self.gaussians.reset(frames)
        self.fixed.zero_()
        for phoneme_frames, count in phonemes:
            codes = int(self.fixed.sum()) + torch.arange(count, device=frames.device)
            self._cluster(phoneme_frames, codes, generator)
            for _ in range(_DIPHTHONG_ITERATIONS * (count > 1)):
                self._reestimate(phoneme_frames)
            self.fixed[codes] = True
        if n_fixed < n_codes:
            fit = self.gaussians(frames[None])[0, :, :n_fixed].logsumexp(1)
            worst = frames[fit.argsort()[: max(n_codes, len(frames) // _WORST_DIVISOR)]]
            self._cluster(worst, (~self.fixed).nonzero()[:, 0], generator)
        self.mixing.assign(torch.ones_like(self.mixing.logits))

    @torch.no_grad()
    def refine(self, frames: Tensor, n_iter: int) -> list[float]:
        """EM on all weights and the free Gaussians. Returns the log likelihood before each step."""
        return [self._reestimate(frames) for _ in range(n_iter)]

    def _cluster(self, frames: Tensor, codes: Tensor, generator: torch.Generator) -> None:
        cells = codes[kmeans(wide(frames) / self.gaussians.scale, len(codes), generator)]
        members = one_hot(cells, len(self.fixed)).to(compute_dtype(self.mixing.logits))
        self._update(frames, members)
        self.mixing.assign(members.sum(0))

    def _reestimate(self, frames: Tensor) -> float:
        joint = self.log_joint(frames[None])[0]
        self._update(frames, shares := joint.softmax(1))
        self.mixing.update(wide(shares).sum(0), self.gaussians.weight_floor)
        return float(wide(joint.logsumexp(1)).sum())

    def _update(self, frames: Tensor, shares: Tensor) -> None:
        held = {part: part[self.fixed] for part in self.gaussians.parameters()}
        self.gaussians.update(self.gaussians.accumulate(frames[None], (shares * ~self.fixed)[None]))
        for part, values in held.items():  # Even with no frames, an update would round them.
            part[self.fixed] = values


class PhonemeQuantized(Quantized):
    """Discrete HMM emissions over a codebook that has one Gaussian per phoneme.

    ``fit`` needs ``phones``. Labels such as ``"AA f"`` give each sex a separate Gaussian. A phoneme
    needs more than ``n_features`` frames to get one.

    Args:
        n_states, n_features, probability_floor: As for ``Quantized``.
        n_codes: The total number of Gaussians. Those not assigned to phonemes are trained freely.
        diphthongs: The phonemes that get two Gaussians (case-insensitive). By default, ARPAbet's.
        codebook_iter: The number of EM iterations for the codebook.
        covariance, variance_floor: As for ``GaussianMixture``.
    """

    def __init__(
        self,
        n_states: int,
        n_codes: int = 81,
        n_features: int = 1,
        *,
        diphthongs: Sequence[str] = _DIPHTHONGS,
        codebook_iter: int = 20,
        covariance: str = "full",
        variance_floor: float = 1e-3,
        probability_floor: float = 1e-4,
    ) -> None:
        super().__init__(n_states, n_codes, n_features, probability_floor=probability_floor)
        if not isinstance(diphthongs, list | tuple):
            raise InputError(f"diphthongs must be a list of phonemes, not {diphthongs!r}.")
        self.diphthongs = [str(phoneme).upper() for phoneme in diphthongs]
        self.codebook_iter = check_count("codebook_iter", codebook_iter, minimum=0)
        self.covariance, self.variance_floor = covariance, variance_floor
        options: dict[str, Any] = {"covariance": covariance, "variance_floor": variance_floor}
        gaussians = GaussianMixture(n_codes, 1, n_features, **options)
        self.codebooks = nn.ModuleList([GaussianCodebook(gaussians)])
        self._phonemes: Mapping[str, Tensor] = {}

    def preview_phones(self, frames: Mapping[str, Tensor]) -> None:
        """Keep each phone's frames for :meth:`reset`. ``frames`` maps labels to ``(N, D)``."""
        self._phonemes = frames

    @torch.no_grad()
    def reset(self, frames: Tensor) -> None:
        by_label, self._phonemes = self._phonemes, {}
        phonemes = [
            (x, 1 + (label.partition(" ")[0].rstrip("012").upper() in self.diphthongs))
            for label, x in by_label.items()
            if len(x) > self.n_features
        ]
        if not phonemes:
            raise InputError(
                "A phoneme codebook needs the phones of some training recordings. Set data.phones, "
                "or pass phones= to fit."
            )
        self.codebooks[0].start(frames, phonemes)
        self.codebooks[0].refine(frames, self.codebook_iter)
        self.table.assign(torch.ones_like(self.table.logits))
