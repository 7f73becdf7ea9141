"""Data augmentation: speed perturbation, random channel filtering and additive noise."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmmtorch.errors import InputError, check_number

_N_COSINES = 4  # Cosines in a random frequency response.
_SNR_SPREAD_DB = 30
_PEAK_SAMPLES = 256


def _random_filter(
    samples: NDArray[Any], deviation_db: float, rng: np.random.Generator
) -> NDArray[Any]:
    """Apply a smooth random filter, with finer detail at low frequencies, like the mel scale."""
    size = 1 << (len(samples) + 256).bit_length()
    weights = rng.normal(0, deviation_db * np.sqrt(2 / _N_COSINES), _N_COSINES)
    angles = np.pi * np.sqrt(np.linspace(0, 1, size // 2 + 1, dtype=np.float32))
    gain_db = sum(x * np.cos(n * angles) for n, x in enumerate(weights.tolist(), 1))
    spectrum = np.fft.rfft(samples.astype(np.float32), size)
    spectrum *= np.exp(gain_db * (math.log(10) / 20))
    return np.fft.irfft(spectrum, size)[: len(samples)]


class Perturbation(NamedTuple):
    """The settings of one augmented copy. Its filter and noise are seeded by the file's hash."""

    number: int
    speed: float
    channel_db: float
    min_snr_db: float | None

    def __call__(
        self, samples: NDArray[Any], rate: int, key: int, source: Any = None
    ) -> tuple[NDArray[Any], int]:
        """Perturbed samples and their playback rate, rounded to 100 Hz for cheap resampling."""
        rng = np.random.default_rng([key, self.number])
        if self.channel_db:
            samples = _random_filter(samples, self.channel_db, rng)
        if self.min_snr_db is not None:
            starts = np.arange(0, len(samples), _PEAK_SAMPLES)
            energies = np.add.reduceat(np.square(samples - samples.mean()), starts)
            peak = energies.max() / _PEAK_SAMPLES
            noise = _random_filter(rng.normal(size=len(samples)), 8.0, rng)
            snr_db = self.min_snr_db + _SNR_SPREAD_DB * rng.random()
            noise_at_peak = noise * np.sqrt(peak / np.square(noise).mean())
            samples = samples + noise_at_peak * 10 ** (-snr_db / 20)
        new_rate = rate if self.speed == 1 else round(rate * self.speed, -2)
        return samples.astype(np.float32), int(new_rate)


@dataclass(frozen=True, kw_only=True)
class Augmentation:
    """Adds a perturbed copy of every training recording for each of ``speeds``.

    Attributes:
        speeds: Speed factors, from 0.5 to 2. Faster playback also raises the pitch and formants.
        channel_db: Standard deviation, in dB, of each copy's random frequency response.
        min_snr_db: Each copy gets coloured noise at a peak signal-to-noise ratio drawn from this
            value to 30 dB above it. None adds no noise.
    """

    speeds: Sequence[float] = (0.9, 1.1)
    channel_db: float = 4.0
    min_snr_db: float | None = 15.0

    def __post_init__(self) -> None:
        speeds = self.speeds
        listed = isinstance(speeds, list | tuple) and speeds
        if not listed or any(check_number("speeds", x, maximum=2) < 0.5 for x in speeds):
            raise InputError(f"speeds must be a list of numbers from 0.5 to 2, not {speeds!r}.")
        object.__setattr__(self, "speeds", tuple(speeds))
        check_number("channel_db", self.channel_db)
        if self.min_snr_db is not None:
            check_number("min_snr_db", self.min_snr_db)

    def perturbations(self) -> list[Perturbation]:
        """The settings of each copy, to pass to ``FeatureSet.perturbed``."""
        return [Perturbation(*x, self.channel_db, self.min_snr_db) for x in enumerate(self.speeds)]


class ConcatFeatures(Sequence[Any]):
    """The concatenation of several feature sets."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts, self._firsts = parts, [0, *itertools.accumulate(map(len, parts))]
        self.lengths = [length for part in parts for length in part.lengths]

    def __len__(self) -> int:
        return self._firsts[-1]

    def __getitem__(self, index: Any) -> Any:
        part, own = self._locate(index)
        return part[own]

    def waveform_of(self, index: int) -> Any:
        part, own = self._locate(index)
        return part.waveform_of(own)

    def _locate(self, index: int) -> tuple[Any, int]:
        index = range(len(self))[index]
        part = bisect.bisect_right(self._firsts, index) - 1
        return self._parts[part], index - self._firsts[part]
