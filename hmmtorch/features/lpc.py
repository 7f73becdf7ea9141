"""Features from linear prediction."""

import math

import torch
from torch import Tensor

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.devices import clamp_positive, wide
from hmmtorch.errors import InputError, check_choice, check_count, check_flag, check_number
from hmmtorch.features.framing import measure_frames, tapered, to_samples
from hmmtorch.features.linear_prediction import REPRESENTATIONS, autocorrelation, levinson


class LPC(Component):
    """Linear predictive coding (LPC) features, such as LPC cepstra, followed by the log energy.

    The defaults are those of Rabiner et al., sections 2.2 and 3.1.

    Args:
        order: The order of the predictor.
        representation: ``"cepstrum"``, ``"log_area_ratios"``, ``"autocorrelation"`` (divided by
            the energy), ``"residual_autocorrelation"`` (divided by the prediction error), or
            ``"filter_autocorrelation"`` (of the predictor's coefficients).
        n_coefficients: The number of cepstra. By default, ``order``.
        lifter: If not 0, cepstrum ``n`` is weighted by ``1 + lifter / 2 * sin(pi * n / lifter)``.
        energy: Append the frame's energy, in dB relative to the loudest frame.
        window_ms, hop_ms: The frame length and the frame shift, in milliseconds.
        preemphasis: The pre-emphasis coefficient, from 0 (none) to 1.
        range_db: White noise this far below the utterance's peak is added to every frame. It
            keeps every filter stable, and digital silence finite.
    """

    def __init__(
        self,
        *,
        order: int = 8,
        representation: str = "cepstrum",
        n_coefficients: int | None = None,
        lifter: int = 0,
        energy: bool = True,
        window_ms: float = 45.0,
        hop_ms: float = 15.0,
        preemphasis: float = 0.95,
        range_db: float = 40.0,
    ) -> None:
        super().__init__()
        self.order = check_count("order", order)
        self.representation = check_choice("representation", representation, REPRESENTATIONS)
        size = order if n_coefficients is None else n_coefficients
        self.n_coefficients = check_count("n_coefficients", size)
        self.lifter = check_count("lifter", lifter, minimum=0)
        if representation != "cepstrum" and (lifter or size != order):
            given = f"not {representation!r}"
            raise InputError(f"lifter and n_coefficients need representation='cepstrum', {given}.")
        if 0 < lifter < size:
            raise InputError(f"lifter must be 0 or at least n_coefficients={size}, not {lifter}.")
        self.energy = check_flag("energy", energy)
        self.window_ms = check_number("window_ms", window_ms, positive=True)
        self.hop_ms = check_number("hop_ms", hop_ms, positive=True)
        self.preemphasis = check_number("preemphasis", preemphasis, maximum=1)
        self.range_db = check_number("range_db", range_db, positive=True, maximum=120)

    @property
    def n_features(self) -> int:
        return self.n_coefficients + self.energy

    @property
    def feature_kinds(self) -> list[str]:
        return ["spectrum"] * self.n_coefficients + ["energy"] * self.energy

    def forward(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int
    ) -> tuple[Tensor, Tensor]:
        """The features ``(B, T, n_features)`` and frame counts ``(B,)`` of padded ``waveforms``
        ``(B, N)``, which have ``lengths`` samples at ``sample_rate`` Hz."""
        window, hop = (to_samples(x, sample_rate) for x in (self.window_ms, self.hop_ms))

        def correlate(frames: Tensor) -> Tensor:
            return autocorrelation(tapered(wide(frames), self.preemphasis), self.order).clone()

        correlation, n_frames = measure_frames(waveforms, lengths, window, hop, correlate)
        mask = length_mask(n_frames, correlation.shape[1])
        power = correlation[..., 0] * mask
        correlation = correlation / clamp_positive(power.amax(1))[:, None, None]
        # A frame that overlaps the padding may be far louder than the peak.
        correlation = correlation * mask[..., None]
        floored = correlation[..., :1] + 10 ** (-self.range_db / 10)
        predictor = levinson(torch.cat([floored, correlation[..., 1:]], -1))
        features = REPRESENTATIONS[self.representation](predictor, self.n_coefficients)
        if self.lifter:
            n = torch.arange(1, 1 + self.n_coefficients, device=floored.device, dtype=floored.dtype)
            features = features * (1 + self.lifter / 2 * (math.pi * n / self.lifter).sin())
        if self.energy:
            features = torch.cat([features, 10 * floored.log10()], -1)
        return features.to(waveforms.dtype), n_frames
