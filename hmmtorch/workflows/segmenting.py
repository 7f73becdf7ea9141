"""Between a recording's segments, in seconds, and the boundaries of its states, in frames."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hmmtorch.data import FeatureSet, Utterance, read_audio
from hmmtorch.emissions import GaussianMixture
from hmmtorch.errors import InputError
from hmmtorch.features import FrontEnd
from hmmtorch.models import HMM
from hmmtorch.training import fit

log = logging.getLogger(__name__)

_PHONE_SECONDS = 0.1
_TAKES = 4  # Of each word, by different speakers if they are known.


def state_boundaries(front_end: FrontEnd, utterance: Utterance) -> list[int] | None:
    """The first frame of each segment after the first. A frame belongs where its centre is."""
    if not utterance.segments:
        return None
    samples, rate = read_audio(utterance.path)
    if utterance.segments[-1] >= len(samples) / rate:
        raise InputError(
            f"{utterance.path} lasts {len(samples) / rate:.2f} s, but has a segment that starts at "
            f"{utterance.segments[-1]:g}. Times are in seconds."
        )
    first, step = front_end.frame_clock(samples, rate)
    n_frames = len(front_end.extract([samples], rate)[0])
    frames = [math.ceil((start - first) / step) for start in utterance.segments[1:]]
    if np.diff([0, *frames, n_frames]).min() <= 0:
        log.warning(
            "A segment of %s gets no frame: it is too short, or is trimmed as silence.",
            utterance.path,
        )
    return np.clip(frames, 0, n_frames).astype(int).tolist()


def label_segments(
    front_end: FrontEnd, features: FeatureSet, utterances: Sequence[Utterance]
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
        own = sorted(by_speaker.values())[:_TAKES]
        clocks = [front_end.frame_clock(*read_audio(utterances[index].path)) for index in own]
        seconds = np.mean(features.subset(indices).lengths) * clocks[0][1]
        n_states = min(max(2, round(seconds / _PHONE_SECONDS)), *features.subset(own).lengths)
        emissions = GaussianMixture(n_states, 1, front_end.n_features, variance_floor=0.01)
        hmm = HMM(emissions, "left_to_right", max_skip=0, force_end=True)
        fit(hmm, features.subset(indices), max_iter=4, progress=False)
        paths = hmm.viterbi(features.subset(own)).paths
        for index, (first, step), path in zip(own, clocks, paths, strict=True):
            frames = np.unique(path.numpy(), return_index=True)[1]
            starts = tuple(np.maximum(0.0, first + (frames - 0.5) * step).tolist())
            labelled[index] = utterances[index]._replace(segments=starts)
    return labelled
