"""Log energies in a few wide mel bands (Zhang et al.)."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.devices import to_device
from hmmtorch.errors import check_count, check_number
from hmmtorch.features.mfcc import MFCC


def _mel_ranges(low: float, high: float, n_bands: int, overlap: float) -> tuple[Any, float]:
    """Where each band starts on the mel scale, and their width."""
    bottom, top = np.log1p(np.array([low, high]) / 700)
    width = (top - bottom) / (1 + (n_bands - 1) * (1 - overlap))
    return bottom + np.arange(n_bands) * width * (1 - overlap), width


@functools.cache
def _bands(
    n_fft: int, low: float, high: float, count: int, overlap: float, rate: int, device: torch.device
) -> Tensor:
    """How much of each FFT bin lies in each band, ``(bins, count)``."""
    starts, width = _mel_ranges(low, high, count, overlap)
    lows, highs = (700 * np.expm1(edges) * n_fft / rate for edges in (starts, starts + width))
    bins = np.arange(n_fft // 2 + 1)[:, None]
    inside = np.minimum(bins + 0.5, highs) - np.maximum(bins - 0.5, lows)
    return to_device(torch.from_numpy(inside.clip(min=0)), device)


class MelBands(MFCC):
    """Log energies in rectangular bands of equal mel width, with no cosine transform.

    Args:
        n_bands: The number of bands, and so of features.
        overlap: The fraction of a band that the next one also covers, at most 0.9.
        window_ms, hop_ms, preemphasis, low_hz, high_hz, range_db: As for ``MFCC``.
    """

    def __init__(
        self,
        *,
        n_bands: int = 12,
        overlap: float = 0.25,
        window_ms: float = 25.0,
        hop_ms: float = 10.0,
        preemphasis: float = 0.0,
        low_hz: float = 60.0,
        high_hz: float | None = None,
        range_db: float = 60.0,
    ) -> None:
        super().__init__(
            n_coefficients=check_count("n_bands", n_bands),
            n_mels=n_bands,
            window_ms=window_ms,
            hop_ms=hop_ms,
            preemphasis=preemphasis,
            low_hz=low_hz,
            high_hz=high_hz,
            range_db=range_db,
        )
        self.n_bands, self.overlap = n_bands, check_number("overlap", overlap, maximum=0.9)

    @property
    def feature_kinds(self) -> list[str]:
        return ["spectrum"] * self.n_bands

    def centres(self, sample_rate: int) -> Any:
        """Internal: the middle of each band, in Hz."""
        limits = self.low_hz, self._top(sample_rate)
        starts, width = _mel_ranges(*limits, self.n_bands, self.overlap)
        return 700 * np.expm1(starts + width / 2)

    def _matrices(self, n_fft: int, high: float, rate: int, device: torch.device) -> list[Tensor]:
        bands = _bands(n_fft, self.low_hz, high, self.n_bands, self.overlap, rate, device)
        return [bands, torch.eye(self.n_bands, dtype=bands.dtype, device=device)]
