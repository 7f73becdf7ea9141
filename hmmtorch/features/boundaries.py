"""Moving the boundaries between phones to where the spectrum changes, on a fine frame step.

A recogniser's frames are too long and too smeared to place a boundary well. Here each short frame
near one is compared with the insides of the two phones. The boundary goes to its expected place,
given those comparisons and a Gaussian prior at the old place. No trained model is needed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.mfcc import MFCC

Array = NDArray[Any]

_STEP, _WINDOW = 0.005, 0.01  # Times are in seconds.
_INSIDE = 0.03, 0.08  # A phone's inside is this range of distances from the boundary.
_SHARES = 0.25, 0.7  # In a short phone, those distances are capped at these shares of its length.
_PRIOR, _PRIOR_BY_SILENCE = 0.014, 0.04  # The standard deviations of a boundary's move.
_MOST_LOST = 0.75  # The largest share of its length that a phone may lose.
_EVIDENCE = 0.75  # Log odds for a frame that is just like one phone, less those for the other.
_FADING = 0.3  # Caps a frame's likeness to the silence after a word: it may be a stop's closure.
_ENERGY_WEIGHT, _NOISE = 0.7, 4.0
_N_MELS, _RANGE_DB = 16, 60.0
_DIGITAL_SECONDS, _DIGITAL_DB = 0.1, 0.003  # Above the floor, which is then 32 dB above the sound.


def fine_front_end(sample_rate: int) -> FrontEnd:
    window, hop = 1000 * _WINDOW, 1000 * _STEP
    mfcc = MFCC(n_coefficients=8, n_mels=_N_MELS, window_ms=window, hop_ms=hop, range_db=_RANGE_DB)
    return FrontEnd(mfcc, sample_rate=sample_rate)


class FineFrames(NamedTuple):
    """A recording's ``frames`` from :func:`fine_front_end`, and their ``frame_clock``."""

    frames: Array
    first: float
    step: float

    def digital_silence(self, times: Array) -> Array:
        """Which of ``times``, in seconds, are in or just beside a stretch with no sound at all."""
        decibels = self.frames[:, 0] * (10 / math.log(10) / math.sqrt(_N_MELS)) + _RANGE_DB
        edges = np.flatnonzero(np.diff(decibels < _DIGITAL_DB, prepend=False, append=False))
        spans = self.first + (edges.reshape(-1, 2) - 0.5) * self.step
        spans = spans[spans[:, 1] - spans[:, 0] >= _DIGITAL_SECONDS]
        starts, stops = spans[:, 0] - _STEP, spans[:, 1] + _STEP
        return np.searchsorted(starts, times) > np.searchsorted(stops, times)

    def refined(self, bounds: Array, silent: Array) -> Array:
        """New ``bounds``, in seconds, of consecutive phones and of ``silent`` stretches."""
        frames, step = self.frames.astype(np.float64), self.step
        frames[:, 0] *= _ENERGY_WEIGHT
        sums = np.vstack([0 * frames[:1], frames.cumsum(0)])
        places, sizes = (bounds[1:-1] - self.first) / step + 0.5, np.diff(bounds) / step

        def inside(side: int, size: Array) -> Array:
            reach = np.minimum(np.divide(_INSIDE, step), size[:, None] * _SHARES)
            first, stop = np.sort(places[:, None] + side * reach).round().astype(int).T
            first = first.clip(0, len(frames) - 1)
            stop = stop.clip(first + 1, len(frames))
            return (sums[stop] - sums[first]) / (stop - first)[:, None]

        before, after = inside(-1, sizes[:-1]), inside(1, sizes[1:])
        widest = round(2 * _PRIOR_BY_SILENCE / step)
        tried = places.round().astype(int)[:, None] + np.arange(-widest, widest + 1)
        near = frames[tried.clip(0, len(frames) - 1)] - (before + after)[:, None] / 2
        axes = (after - before) / (np.square(after - before).sum(1, keepdims=True) + _NOISE)
        most = np.where(silent[1:], _FADING, 0.5)[:, None]
        like_after = np.einsum("bkd,bd->bk", near, axes).clip(-0.5, most)

        by_silence, moves = (silent[:-1] | silent[1:])[:, None], tried - places[:, None]
        prior = np.where(by_silence, _PRIOR_BY_SILENCE, _PRIOR) / step
        log_probs = -_EVIDENCE * (like_after.cumsum(1) - like_after) - (moves / prior) ** 2 / 2
        shares = np.where(by_silence, 0.75, 0.5)
        inside_phones = (-shares * sizes[:-1, None] <= moves) & (moves <= shares * sizes[1:, None])
        probs = np.exp(log_probs - log_probs.max(1, keepdims=True)) * inside_phones
        moved = np.pad((probs * moves).sum(1) / probs.sum(1).clip(min=1e-300), 1)
        lost = moved[:-1].clip(min=0) - moved[1:].clip(max=0)
        allowed = np.pad((_MOST_LOST * sizes / lost.clip(min=1e-9)).clip(max=1), 1)
        return bounds + step * moved * np.where(moved > 0, allowed[1:], allowed[:-1])
