"""Pitch and voicing features, which carry the tone information that cepstra discard."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.devices import clamp_positive, wide, widest_dtype
from hmmtorch.errors import InputError, check_number
from hmmtorch.features.framing import in_blocks, remove_dc_offset, to_samples

_CANDIDATES_PER_OCTAVE = 24
_BAND_HZ = 1000  # The first few harmonics show the period best.
_PERIODS_PER_WINDOW = 2.5
_QUIET_DB = 25  # Frames this far below the peak count as half as periodic.
_OCTAVE_COST = 0.05  # Every multiple of the period correlates too. This prefers the shortest.
_JUMP_COST = 3.0  # Per octave moved between frames.


class Pitch(Component):
    """Two features per frame: voicing (periodicity from 0 to 1) and relative pitch.

    Each candidate pitch is scored by the autocorrelation at its period, and the Viterbi algorithm
    finds a smooth track through them. The pitch is in octaves from the utterance's mean, so it is
    speaker-independent, and it fades to 0 in unvoiced frames.

    Args:
        low_hz, high_hz: The pitch search range, within 20 to 1000 Hz.
    """

    n_features = 2

    def __init__(self, *, low_hz: float = 60.0, high_hz: float = 420.0) -> None:
        super().__init__()
        self.low_hz = check_number("low_hz", low_hz, positive=True)
        self.high_hz = check_number("high_hz", high_hz, maximum=_BAND_HZ)
        if not 20 <= low_hz < high_hz:
            raise InputError(f"low_hz must be at least 20 and below {high_hz=}, not {low_hz}.")

    def forward(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int, centres: range, n_frames: Tensor
    ) -> Tensor:
        """Voicing and relative pitch, ``(B, T, 2)``.

        Args:
            waveforms: Padded audio, ``(B, N)``.
            lengths: The number of samples in each waveform, ``(B,)``.
            sample_rate: In Hz.
            centres: The sample index at the centre of each of the ``T`` frames.
            n_frames: The number of frames in each waveform, ``(B,)``.
        """
        octaves, voicing = self.track(waveforms, lengths, sample_rate, centres, n_frames)
        weights = voicing**4
        mean = (weights * octaves).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-20)
        return torch.stack([voicing, (octaves - mean).clamp(-0.6, 0.6) * voicing], -1)

    def track(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int, centres: range, n_frames: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The pitch in octaves above ``low_hz``, and the voicing from 0 to 1, each ``(B, T)``.

        Args:
            waveforms, lengths, sample_rate, centres, n_frames: As for ``forward``.
        """
        count = 1 + round(_CANDIDATES_PER_OCTAVE * math.log2(self.high_hz / self.low_hz))
        octaves = torch.arange(count, device=waveforms.device) / _CANDIDATES_PER_OCTAVE
        frames = self._frames(waveforms, lengths, sample_rate, centres)
        mask = length_mask(n_frames, len(centres))
        correlation = _correlation(frames, self.low_hz * 2**octaves, mask, sample_rate)
        jumps = -_JUMP_COST * (octaves - octaves[:, None]).abs()
        scores = correlation + _OCTAVE_COST * octaves
        path = F.viterbi(scores, jumps, torch.zeros_like(octaves), lengths=n_frames).paths.relu()
        return octaves[path], correlation.gather(2, path[..., None])[..., 0].clamp(0, 1) * mask

    def _frames(self, waveforms: Tensor, lengths: Tensor, rate: int, centres: range) -> Tensor:
        half = to_samples(500 * _PERIODS_PER_WINDOW / self.low_hz, rate)
        signal = remove_dc_offset(waveforms, lengths)
        signal = pad(signal, (half, half + max(0, centres[-1] - signal.shape[1])))
        return signal[:, centres.start :].unfold(1, 2 * half, centres.step)[:, : len(centres)]


def _correlation(frames: Tensor, candidates: Tensor, mask: Tensor, sample_rate: int) -> Tensor:
    """The low band's normalised autocorrelation at each candidate's period, ``(B, T, count)``."""
    window = frames.shape[-1]
    n_fft = 1 << math.ceil(math.log2(1.4 * window))
    n_bins = min(n_fft // 2, n_fft * _BAND_HZ // sample_rate)
    taper = torch.hann_window(window, False, dtype=frames.dtype, device=frames.device)
    bins = torch.arange(n_bins, device=frames.device, dtype=widest_dtype(frames.device))
    hz = bins * sample_rate / n_fft
    # A cosine sum gives the autocorrelation at fractional lags.
    cosines = torch.cos(2 * math.pi * hz[:, None] / candidates)

    def power(signal: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(signal, n_fft)[..., :n_bins]
        return wide(torch.view_as_real(spectrum)).square().sum(-1)

    def correlate(part: Tensor) -> Tensor:
        spectrum = power(part * taper) * (hz > 40)
        return torch.cat([spectrum.sum(-1, keepdim=True), spectrum @ cosines], -1)

    energy, lags = in_blocks(frames, correlate).tensor_split([1], -1)
    floor = (energy * mask[..., None]).amax(1, keepdim=True) * 10 ** (-_QUIET_DB / 10)
    # Divide by the window's autocorrelation, which decays with lag.
    taper_power = power(taper) * torch.where(hz > 0, 2, 1)
    decay = taper_power @ cosines / taper_power.sum()
    return (lags / clamp_positive(energy + floor) / decay).to(frames.dtype)
