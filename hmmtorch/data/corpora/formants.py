"""A small formant synthesiser: a pulse train and noise, shaped frame by frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SAMPLE_RATE = 8000
_WINDOW, _HOP = 256, 64
_BANDWIDTHS = np.array([90.0, 120.0, 170.0])


class Phone(NamedTuple):
    """Targets for an average vocal tract. Frequencies are in Hz, and the length in ms."""

    f1: float
    f2: float
    f3: float
    voicing: float
    noise: float
    noise_hz: float
    length: float


PHONES = {
    "iy": Phone(280, 2250, 2950, 1.0, 0, 3000, 170),
    "ih": Phone(400, 1950, 2550, 1.0, 0, 3000, 110),
    "eh": Phone(540, 1800, 2500, 1.0, 0, 3000, 130),
    "ah": Phone(630, 1220, 2450, 1.0, 0, 3000, 120),
    "aa": Phone(730, 1150, 2450, 1.0, 0, 3000, 150),
    "ao": Phone(560, 860, 2450, 1.0, 0, 3000, 160),
    "uw": Phone(320, 920, 2250, 0.9, 0, 3000, 170),
    "w": Phone(300, 650, 2200, 0.6, 0, 3000, 80),
    "r": Phone(380, 1150, 1550, 0.7, 0, 3000, 90),
    "n": Phone(260, 1500, 2600, 0.35, 0, 3000, 100),
    "v": Phone(260, 1100, 2200, 0.2, 0.03, 2200, 70),
    "z": Phone(260, 1600, 2600, 0.2, 0.12, 3700, 90),
    "s": Phone(320, 1600, 2600, 0.0, 0.2, 3700, 120),
    "f": Phone(340, 1100, 2200, 0.0, 0.05, 2200, 100),
    "th": Phone(320, 1400, 2600, 0.0, 0.04, 2900, 100),
    "t": Phone(400, 1700, 2600, 0.0, 0.18, 3300, 50),
    "k": Phone(320, 2000, 2700, 0.0, 0.15, 1900, 40),
    "closure": Phone(320, 1800, 2600, 0.0, 0.0, 3000, 55),
}


class Voice(NamedTuple):
    """The parameters of one synthetic speaker.

    Attributes:
        tract: Formant scale factor. A shorter vocal tract gives a larger one.
        rate: Speaking rate, which divides the phones' durations.
        snr_db: The ratio of speech to background noise.
        tilt: The exponent of the spectral tilt, of voice and microphone together.
    """

    pitch_hz: float
    tract: float
    rate: float
    snr_db: float
    tilt: float


def _tracks(phones: Sequence[str], voice: Voice, rng: np.random.Generator) -> NDArray[np.float64]:
    """Parameter tracks ``(T, 6)``: each target is held mid-phone and interpolated in between."""
    targets = np.array([PHONES[name] for name in phones])
    targets[:, :3] *= voice.tract * rng.lognormal(0, 0.11, (len(phones), 3))
    targets[:, 3:5] *= rng.lognormal(0, 0.4, (len(phones), 2))
    lengths = targets[:, 6] / voice.rate * rng.lognormal(0, 0.3, len(phones))
    knots = (lengths.cumsum()[:, None] - lengths[:, None] * [0.7, 0.3]).ravel()
    times = np.arange(0, lengths.sum(), 1000 * _HOP / SAMPLE_RATE)
    tracks = np.stack([np.interp(times, knots, row.repeat(2)) for row in targets.T[:6]], 1)
    tracks[:, 3:5] *= np.minimum(1, np.minimum(times, lengths.sum() - times) / 30)[:, None]
    return tracks


def _filter(source: NDArray[np.float64], gains: NDArray[np.float64]) -> NDArray[np.float64]:
    """Filter a signal with a gain for each frame and frequency, by overlap-add."""
    frames = np.lib.stride_tricks.sliding_window_view(source, _WINDOW)[::_HOP]
    taper = np.hanning(_WINDOW)
    shaped = np.fft.irfft(np.fft.rfft(frames * taper) * gains) * taper
    positions = np.arange(len(frames))[:, None] * _HOP + np.arange(_WINDOW)
    return np.bincount(positions.ravel(), shaped.ravel()).astype(np.float64)


def synthesize(
    phones: Sequence[str], voice: Voice, rng: np.random.Generator
) -> NDArray[np.float64]:
    """One synthetic utterance at ``SAMPLE_RATE``, with background noise before and after it."""
    tracks = _tracks(phones, voice, rng)
    n_samples = (len(tracks) - 1) * _HOP + _WINDOW
    hz = np.fft.rfftfreq(_WINDOW, 1 / SAMPLE_RATE)
    tilt = (1 + (hz / 500) ** 2) ** (-voice.tilt / 2)

    formants = tracks[:, :3, None]
    poles = formants**2 - hz**2 + 1j * _BANDWIDTHS[:, None] * hz
    resonance = np.abs(formants**2 / poles).prod(1) * (1 + (hz / 1200) ** 2) * tilt
    resonance /= np.sqrt((resonance**2).mean(1, keepdims=True))
    pitch = voice.pitch_hz * rng.lognormal(0, 0.06) * np.linspace(1.1, 0.85, n_samples)
    pulses = np.diff(np.floor(pitch.cumsum() / SAMPLE_RATE), prepend=0)
    pulses *= np.sqrt(SAMPLE_RATE / pitch)
    speech = _filter(pulses - pulses.mean(), resonance * tracks[:, 3:4])

    hiss = 2 * np.exp(-0.5 * ((hz - tracks[:, 5:6] * voice.tract) / 700) ** 2)
    speech += _filter(rng.standard_normal(n_samples), hiss * tracks[:, 4:5])

    signal = np.pad(speech, rng.integers(SAMPLE_RATE // 10, SAMPLE_RATE // 3, 2))
    signal += rng.standard_normal(len(signal)) * speech.std() * 10 ** (-voice.snr_db / 20)
    return signal * rng.uniform(0.2, 0.9) / np.abs(signal).max()
