"""Augmentation of a batch of normalised frames, new at every step and done on the device."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.devices import to_device

_MEL_HZ = 700
_N_COSINES = 4  # In a random frequency response. The first is a gain.
_FRAMES_PER_MASK, _FREQUENCY_MASKS = 100, 2


def _unmasked(
    sizes: NDArray[np.int64], width: int, fraction: float, n_masks: int, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """``(B, width)``, False in ``n_masks`` runs that cover about ``fraction`` of ``sizes``."""
    runs = rng.random((len(sizes), n_masks)) * 2 * fraction * sizes[:, None] / n_masks
    firsts = rng.random(runs.shape) * (sizes[:, None] - runs)
    places = np.arange(width)[:, None, None] + 0.5
    return np.asarray(((places < firsts) | (firsts + runs <= places)).all(2)).T


class FrameAugmentation(NamedTuple):
    """Frequency warping, channel noise and SpecAugment, with the settings of ``Hybrid``.

    Attributes:
        band_hz: The centres of the mel bands, which are the first features. It may be empty.
    """

    band_hz: NDArray[np.float64]
    warping: float
    channel_noise: float
    time_masking: float
    frequency_masking: float

    def __call__(
        self, frames: Tensor, lengths: NDArray[np.int64], rng: np.random.Generator
    ) -> Tensor:
        n, size, width = frames.shape

        def send(values: NDArray[np.generic]) -> Tensor:
            return to_device(torch.from_numpy(values), frames.device)

        if n_bands := len(self.band_hz):
            factors = rng.uniform(1 - self.warping, 1 + self.warping, (n, 1))
            wanted, mels = (np.log1p(x / _MEL_HZ) for x in (self.band_hz / factors, self.band_hz))
            places = np.tile(np.arange(width, dtype=float), (n, 1))
            places[:, :n_bands] = np.interp(wanted, mels, np.arange(n_bands))
            shares = (1 - abs(places[:, None] - np.arange(width)[:, None])).clip(min=0)
            angles = np.pi * np.arange(_N_COSINES)[:, None] * np.linspace(0, 1, n_bands)
            curves = rng.normal(0, self.channel_noise, (2, n, 1, _N_COSINES)) @ np.cos(angles)
            padding = [(0, 0)] * 3 + [(0, width - n_bands)]
            offsets, log_contrasts = np.pad(curves / np.sqrt(_N_COSINES), padding)
            shares *= np.exp(log_contrasts)  # A room's noise and echo narrow a band's range.
            frames = torch.baddbmm(send(offsets).to(frames), frames, send(shares).to(frames))
        times = _unmasked(lengths, size, self.time_masking, -(-size // _FRAMES_PER_MASK), rng)
        bands = _unmasked(np.full(n, width), width, self.frequency_masking, _FREQUENCY_MASKS, rng)
        return frames * send(times)[:, :, None] * send(bands)[:, None]
