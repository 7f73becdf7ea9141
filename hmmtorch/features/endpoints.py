"""Endpoint detection: finding where a word starts and ends."""

import math

import torch
from torch import Tensor

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.errors import check_number
from hmmtorch.features.framing import measure_frames, to_samples

_WINDOW_MS, _HOP_MS = 20, 10
_DIGITAL_SILENCE_DB = 100  # Below the peak. Such frames say nothing about the noise level.
_NOISE_QUANTILE = 0.1
_MIN_DEPTH_DB = 20  # In a trimmed recording, the quietest frames are speech too.
_LOUD_DB = 12  # Frames this near the peak are surely the word.
_MIN_CROSSING_FRAMES = 3
_FRICATIVE_CROSSINGS_HZ = 2000  # Enough for a fricative, even if the noise crosses as often.
_FRICATIVE_ABOVE_NOISE_DB, _FRICATIVE_DEPTH_DB = 10, 35


def _measure(frames: Tensor) -> Tensor:
    """Each frame's power, the power of its first difference, and its zero-crossing count."""
    crossings = (frames[..., 1:].signbit() != frames[..., :-1].signbit()).sum(-1).to(frames.dtype)
    return torch.stack([frames.square().mean(-1), frames.diff().square().mean(-1), crossings], -1)


def _level(power: Tensor, mask: Tensor) -> Tensor:
    """Each frame's energy, in dB relative to the loudest frame."""
    energy = 10 * power.clamp(min=1e-30).log10()
    return energy - energy.masked_fill(~mask, -math.inf).amax(1, keepdim=True)


def _noise_level(level: Tensor, nonzero: Tensor) -> Tensor:
    rank = (_NOISE_QUANTILE * nonzero.sum(1, keepdim=True)).long()
    return level.masked_fill(~nonzero, math.inf).sort(1).values.gather(1, rank)


def _span(flags: Tensor) -> tuple[Tensor, Tensor]:
    """The first and last set flag of each row, ``(B, 1)``. With none, first is past last."""
    times = torch.arange(flags.shape[1], device=flags.device)
    first = torch.where(flags, times, flags.shape[1]).amin(1, keepdim=True)
    return first, torch.where(flags, times, -1).amax(1, keepdim=True)


def _mean(values: Tensor, flags: Tensor) -> Tensor:
    return (values * flags).sum(1, keepdim=True) / flags.sum(1, keepdim=True).clamp(min=1)


class Endpointer(Component):
    """Trims the silence around a word, by energy and then by zero crossings.

    The word grows outward from its loudest frames, across short pauses, while the energy stays
    above a threshold. It then takes in nearby frames with a high zero-crossing rate and
    high-frequency energy above the noise, which are weak fricatives.

    Args:
        depth_db: Frames further than this below the peak are not speech.
        above_noise_db: Frames less than this above the noise level are not speech.
        max_pause_ms: The longest pause to bridge while growing the word outward.
        fricative_ms: How far beyond each end to look at zero crossings.
        margin_ms: Audio kept on each side.
        min_ms: A shorter word gets wider margins, so that every state can have a frame.
    """

    def __init__(
        self,
        *,
        depth_db: float = 25.0,
        above_noise_db: float = 8.0,
        max_pause_ms: float = 150.0,
        fricative_ms: float = 150.0,
        margin_ms: float = 30.0,
        min_ms: float = 200.0,
    ) -> None:
        super().__init__()
        self.depth_db = check_number("depth_db", depth_db, positive=True)
        self.above_noise_db = check_number("above_noise_db", above_noise_db)
        self.max_pause_ms = check_number("max_pause_ms", max_pause_ms)
        self.fricative_ms = check_number("fricative_ms", fricative_ms)
        self.margin_ms = check_number("margin_ms", margin_ms)
        self.min_ms = check_number("min_ms", min_ms)

    def forward(
        self, waveforms: Tensor, lengths: Tensor, sample_rate: int
    ) -> tuple[Tensor, Tensor]:
        """The start and stop (exclusive) sample of each word, both ``(B,)``, in padded
        ``waveforms`` ``(B, N)`` that have ``lengths`` samples at ``sample_rate`` Hz."""
        window, hop = to_samples(_WINDOW_MS, sample_rate), to_samples(_HOP_MS, sample_rate)
        measures, n_frames = measure_frames(waveforms, lengths, window, hop, _measure)
        mask, (*powers, crossings) = length_mask(n_frames, measures.shape[1]), measures.unbind(2)
        energy, treble = (_level(power, mask) for power in powers)
        nonzero = mask & (energy > -_DIGITAL_SILENCE_DB)
        noise = _noise_level(energy, nonzero)

        threshold = (noise + self.above_noise_db).clamp(max=-_MIN_DEPTH_DB)
        speech = nonzero & (energy >= threshold.clamp(min=-self.depth_db))
        first, last = self._grow(speech, speech & (energy > -_LOUD_DB))

        quiet = nonzero & (energy <= noise + 3)
        noise_crossings = _mean(crossings, quiet)
        limit = noise_crossings + 2 * _mean((crossings - noise_crossings).square(), quiet).sqrt()
        limit = limit.clamp(max=_FRICATIVE_CROSSINGS_HZ * window / sample_rate)
        audible = _noise_level(treble, nonzero) + _FRICATIVE_ABOVE_NOISE_DB
        audible = audible.clamp(-_FRICATIVE_DEPTH_DB, -_MIN_DEPTH_DB)
        first, last = self._extend(first, last, nonzero & (treble > audible) & (crossings > limit))

        missing = to_samples(self.min_ms, sample_rate) - (last - first) * hop - window
        margin = (missing // 2).clamp(min=round(self.margin_ms * sample_rate / 1000))
        earliest, latest = _span(nonzero)
        start = torch.maximum(first * hop - margin, earliest * hop)
        stop = torch.minimum(last * hop + margin, latest * hop + hop) + window
        return start[:, 0], torch.minimum(stop[:, 0], lengths)

    def _grow(self, speech: Tensor, loud: Tensor) -> tuple[Tensor, Tensor]:
        """The span of the stretches of speech that hold a loud frame."""
        times = torch.arange(speech.shape[1], device=speech.device)
        latest_speech = torch.where(speech, times, -1).cummax(1).values
        stretch = (times - latest_speech > self.max_pause_ms / _HOP_MS).cumsum(1)
        first, last = (stretch.gather(1, end) for end in _span(loud))
        return _span(speech & (stretch >= first) & (stretch <= last))

    def _extend(self, first: Tensor, last: Tensor, fricative: Tensor) -> tuple[Tensor, Tensor]:
        times = torch.arange(fricative.shape[1], device=fricative.device)
        reach = self.fricative_ms / _HOP_MS
        before = fricative & (times < first) & (times >= first - reach)
        after = fricative & (times > last) & (times <= last + reach)
        enough = [side.sum(1, keepdim=True) >= _MIN_CROSSING_FRAMES for side in (before, after)]
        first = torch.where(enough[0], _span(before)[0], first)
        return first, torch.where(enough[1], _span(after)[1], last)
