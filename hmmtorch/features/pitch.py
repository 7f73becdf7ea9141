"""Pitch and voicing, which carry the tones that a cepstrum smooths away."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.devices import above_zero, wide, widest
from hmmtorch.errors import InputError, check_number
from hmmtorch.features.framing import in_blocks, to_samples, without_offset

_CANDIDATES_PER_OCTAVE = 24
_BAND_HZ = 1000  # The first few harmonics show the period best.
_PERIODS_PER_WINDOW = 2.5
_QUIET_DB = 25  # Frames this far below the peak count as half as periodic.
_OCTAVE_COST = 0.05  # Every multiple of the period correlates too. This prefers the shortest.
_JUMP_COST = 3.0  # For each octave moved between frames.


class Pitch(Component):
    """Two features a frame: how periodic it is, and its pitch relative to the utterance's.

    Each candidate pitch is scored by the autocorrelation at its period, and Viterbi's algorithm
    finds a smooth track through them. The pitch is in octaves from the utterance's mean, so it
    says nothing of the speaker, and it fades to 0 where there is no voice.
    """

    n_features = 2

    def __init__(self, *, low_hz: float = 60.0, high_hz: float = 420.0) -> None:
        super().__init__()
        self.low_hz = check_number("low_hz", low_hz, positive=True)
        self.high_hz = check_number("high_hz", high_hz, maximum=_BAND_HZ)
        if not 20 <= low_hz < high_hz:
            raise InputError(f"low_hz={low_hz} must be from 20 to below high_hz={high_hz}.")

    def forward(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int, centres: range, n_frames: Tensor
    ) -> Tensor:
        """Features ``(B, T, 2)`` of the frames centred on the samples ``centres``."""
        octaves, voicing = self.track(waveforms, lengths, sample_rate, centres, n_frames)
        weights = voicing**4
        mean = (weights * octaves).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-20)
        return torch.stack([voicing, (octaves - mean).clamp(-0.6, 0.6) * voicing], -1)

    def track(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int, centres: range, n_frames: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each frame's pitch, in octaves above ``low_hz``, and its periodicity from 0 to 1."""
        count = 1 + round(_CANDIDATES_PER_OCTAVE * math.log2(self.high_hz / self.low_hz))
        octaves = torch.arange(count, device=waveforms.device) / _CANDIDATES_PER_OCTAVE
        frames = self._frames(waveforms, lengths, sample_rate, centres)
        inside = length_mask(n_frames, len(centres))
        correlation = _correlation(frames, self.low_hz * 2**octaves, inside, sample_rate)
        jumps = -_JUMP_COST * (octaves - octaves[:, None]).abs()
        scores = correlation + _OCTAVE_COST * octaves
        path = F.viterbi(scores, jumps, torch.zeros_like(octaves), lengths=n_frames).paths.relu()
        return octaves[path], correlation.gather(2, path[..., None])[..., 0].clamp(0, 1) * inside

    def _frames(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int, centres: range
    ) -> Tensor:
        half = to_samples(500 * _PERIODS_PER_WINDOW / self.low_hz, sample_rate)
        signal = without_offset(waveforms, lengths)
        signal = pad(signal, (half, half + max(0, centres[-1] - signal.shape[1])))
        return signal[:, centres.start :].unfold(1, 2 * half, centres.step)[:, : len(centres)]


def _correlation(frames: Tensor, candidates: Tensor, inside: Tensor, sample_rate: int) -> Tensor:
    """The low band's normalised autocorrelation at each candidate's period, ``(B, T, count)``."""
    window = frames.shape[-1]
    n_fft = 1 << math.ceil(math.log2(1.4 * window))
    n_bins = min(n_fft // 2, n_fft * _BAND_HZ // sample_rate)
    taper = torch.hann_window(window, False, dtype=frames.dtype, device=frames.device)
    hz = (
        torch.arange(n_bins, device=frames.device, dtype=widest(frames.device))
        * sample_rate
        / n_fft
    )
    # A cosine sum gives the autocorrelation at lags that are not whole samples.
    cosines = torch.cos(2 * math.pi * hz[:, None] / candidates)

    def power(signal: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(signal, n_fft)[..., :n_bins]
        return wide(torch.view_as_real(spectrum)).square().sum(-1)

    def correlate(part: Tensor) -> Tensor:
        spectrum = power(part * taper) * (hz > 40)
        return torch.cat([spectrum.sum(-1, keepdim=True), spectrum @ cosines], -1)

    energy, lags = in_blocks(frames, correlate).tensor_split([1], -1)
    floor = (energy * inside[..., None]).amax(1, keepdim=True) * 10 ** (-_QUIET_DB / 10)
    own = power(taper) * torch.where(hz > 0, 2, 1)  # The taper's own decay with lag is undone.
    decay = own @ cosines / own.sum()
    return (lags / above_zero(energy + floor) / decay).to(frames.dtype)
