"""Converting segment and phone times to frames, and labelling segments automatically."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from hmmtorch.data import FeatureSet, Span, Utterance, read_audio
from hmmtorch.data.formats.audio import duration_of
from hmmtorch.emissions import GaussianMixture
from hmmtorch.errors import InputError
from hmmtorch.features import FrontEnd
from hmmtorch.models import HMM
from hmmtorch.training import fit

log = logging.getLogger(__name__)

_PHONE_SECONDS = 0.1
_OVERRUN = 0.5  # Seconds. Labels that start later than this after the audio have the wrong unit.
_TAKES = 4  # Recordings to label per word, by different speakers if they are known.


def frame_clock_of(front_end: FrontEnd, utterance: Utterance) -> tuple[float, float]:
    """The first frame's time and the frame shift. Only with an endpointer is the audio read."""
    audio = read_audio(utterance.source) if front_end.endpointer else ([0.0], front_end.sample_rate)
    return front_end.frame_clock(*audio)


def _frames(front_end: FrontEnd, utterance: Utterance, times: Sequence[float]) -> list[int]:
    """The first frame at or after each time. A frame's time is its centre."""
    first, step = frame_clock_of(front_end, utterance)
    return [math.ceil((time - first) / step) for time in times]


def _check_within(utterance: Utterance, what: str, start: float) -> None:
    if start >= (duration := duration_of(utterance.source)):
        raise InputError(
            f"{utterance.source} lasts {duration:.2f} s, but has a {what} that starts at "
            f"{start:g}. Times are in seconds."
        )


def state_boundaries(front_end: FrontEnd, utterance: Utterance, n_frames: int) -> list[int] | None:
    """The first frame of each segment after the first."""
    if not utterance.segments:
        return None
    _check_within(utterance, "segment", utterance.segments[-1])
    frames = _frames(front_end, utterance, utterance.segments[1:])
    if np.diff([0, *frames, n_frames]).min() <= 0:
        message = "A segment of %s gets no frame: it is too short, or is trimmed as silence."
        log.warning(message, utterance.path)
    return np.clip(frames, 0, n_frames).astype(int).tolist()


def phone_spans(
    front_end: FrontEnd, utterance: Utterance, n_frames: int, *, by_sex: bool
) -> list[Span] | None:
    """The recording's phones, in frames."""
    if not utterance.phones:
        return None
    _check_within(utterance, "phone", utterance.phones[-1].start - _OVERRUN)
    frames = _frames(front_end, utterance, [x for span in utterance.phones for x in span[1:]])
    bounds = np.clip(frames, 0, n_frames).reshape(-1, 2).tolist()
    sex = f" {utterance.sex}" if by_sex and utterance.sex else ""
    return [Span(x.label + sex, *y) for x, y in zip(utterance.phones, bounds, strict=True)]


def label_segments(
    front_end: FrontEnd, features: FeatureSet, utterances: Sequence[Utterance], device: torch.device
) -> list[Utterance]:
    """Give a few recordings of each word model-labelled segments, about as long as phones.

    They are the Viterbi alignment of a Gaussian HMM with a state for each tenth of a second of
    the word's mean length, trained on all the word's recordings.
    """
    words, labelled = defaultdict(list), list(utterances)
    for index, utterance in enumerate(utterances):
        words[utterance.label].append(index)
    for indices in words.values():
        by_speaker = {utterances[index].speaker or index: index for index in reversed(indices)}
        chosen = sorted(by_speaker.values())[:_TAKES]
        clocks = [frame_clock_of(front_end, utterances[index]) for index in chosen]
        seconds = np.mean(features.subset(indices).lengths) * clocks[0][1]
        n_states = min(max(2, round(seconds / _PHONE_SECONDS)), *features.subset(chosen).lengths)
        emissions = GaussianMixture(n_states, 1, front_end.n_features, variance_floor=0.01)
        hmm = HMM(emissions, "left_to_right", max_skip=0, force_end=True).to(device)
        fit(hmm, features.subset(indices), max_iter=4, progress=False)
        paths = hmm.viterbi(features.subset(chosen)).paths
        for index, (first, step), path in zip(chosen, clocks, paths, strict=True):
            frames = np.unique(path.numpy(force=True), return_index=True)[1]
            starts = tuple(np.maximum(0.0, first + (frames - 0.5) * step).tolist())
            labelled[index] = utterances[index]._replace(segments=starts)
    return labelled


def in_seconds(front_end: FrontEnd, utterance: Utterance, tiers: Iterable[Any]) -> list[Any]:
    """Convert lists of spans from frames. A frame spans half a shift on each side of its centre."""
    first, step = frame_clock_of(front_end, utterance)
    duration = duration_of(utterance.source)

    def time(frame: int) -> float:
        return min(max(0.0, first + (frame - 0.5) * step), duration)

    return [[x._replace(start=time(x.start), end=time(x.end)) for x in tier] for tier in tiers]
