"""Adding noise to test recordings, at a given signal-to-noise ratio."""

import functools
import hashlib
import itertools
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hmmtorch.data.corpora.synthetic import synthetic_digits
from hmmtorch.data.formats.audio import AudioError, file_of, read_audio
from hmmtorch.data.formats.files import audio_files, is_audio
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import Excerpt, Utterance
from hmmtorch.errors import InputError, check_count, check_number

log = logging.getLogger(__name__)

Source = Path | Excerpt

_FRAME_SECONDS, _MARGIN_DB = 0.02, 20.0
_SHORTEST_FRAMES = 8  # The fewest frames of speech, so that a lone click does not set the level.
_TALKERS, _BABBLE_RECORDINGS = 6, 64
_DRAWS, _LARGEST_SNR = 20, 200


def speech_level(samples: NDArray[Any], rate: int) -> float:
    """The active speech level: the mean power of the frames that are at most 20 dB below that mean.
    This leaves out silence. ITU-T P.56 has the same circular definition."""
    size = max(1, min(len(samples), round(_FRAME_SECONDS * rate)))
    frames = samples[: len(samples) // size * size].reshape(-1, size).astype(np.float64)
    powers = np.sort(frames.var(1))[::-1]
    means = powers.cumsum() / np.arange(1, len(powers) + 1)
    ends = np.append(powers[1:] < means[:-1] * 10 ** (-_MARGIN_DB / 10), True)
    shortest = min(_SHORTEST_FRAMES, np.count_nonzero(powers) or 1) - 1
    return float(means[shortest + ends[shortest:].argmax()])


def _is_usable(source: Source) -> bool:
    try:
        return speech_level(*read_audio(source)) > 0
    except AudioError:  # It is reported when it is scored.
        return False


def _babblers(utterances: Sequence[Utterance], rng: np.random.Generator) -> list[Utterance]:
    """A random sample of recordings to mix into babble, spread evenly over the speakers."""
    groups = defaultdict(list)
    for index in rng.permutation(len(utterances)):
        groups[utterances[index].speaker].append(utterances[index])
    in_turn = (x for turn in itertools.zip_longest(*groups.values()) for x in turn if x)
    found = [*itertools.islice((x for x in in_turn if _is_usable(x.source)), _BABBLE_RECORDINGS)]
    if len({x.source for x in found}) > _TALKERS:
        return found
    log.warning("There are too few recordings to make babble from, so it is synthetic speech.")
    return synthetic_digits(train_speakers=_TALKERS, test_speakers=0, takes=1).train


class Noise:
    """Adds ``kind`` of noise, ``snr`` dB below each recording's speech. The arguments are those of
    ``workflows.score``. A recording's noise depends on ``seed`` and its content, not on ``snr``."""

    def __init__(
        self, kind: PathLike, snr: float, seed: int, utterances: Sequence[Utterance]
    ) -> None:
        self._snr, self._seed = snr, check_count("seed", seed, minimum=0)
        self._speakers = {u.source: u.speaker for u in utterances}
        self._kind, self._pool = kind if kind in ("white", "babble") else "recorded", []
        if kind == "babble":
            self._pool = _babblers(utterances, np.random.default_rng(seed))
        elif kind != "white":
            path = user_path(kind)
            is_audio_file = is_audio(path) and path.exists()
            files = audio_files(path) if path.is_dir() else [path] if is_audio_file else []
            if not files:
                raise InputError(f"noise must be white, babble or a folder of audio, not {kind}.")
            self._pool = [*map(Utterance, files)]
        files = [file_of(u.source) for u in self._pool]
        stamps = [(x.resolve(), (status := x.stat()).st_size, status.st_mtime_ns) for x in files]
        self._digest = hashlib.sha256(ascii((self._pool, stamps)).encode()).hexdigest()
        self._read = functools.lru_cache(_BABBLE_RECORDINGS)(self._resampled)

    def __repr__(self) -> str:
        """The feature cache names its subfolder after a hash of this text."""
        return f"Noise({self._kind}, {self._snr}, {self._seed}, {self._digest})"

    def _resampled(self, source: Source, rate: int) -> NDArray[Any]:
        from scipy.signal import resample_poly  # It is slow to import.

        try:
            samples, file_rate = read_audio(source)
        except AudioError as error:
            raise InputError(f"A recording of noise cannot be used. {error}") from None
        samples = resample_poly(samples - samples.mean(), rate, file_rate)
        if self._kind != "babble":
            return samples
        return samples / math.sqrt(speech_level(samples, rate))

    def _stream(
        self, pool: list[Utterance], size: int, rate: int, rng: np.random.Generator
    ) -> NDArray[Any]:
        """Random recordings end to end, from a random place in the first."""
        first = self._read(pool[rng.integers(len(pool))].source, rate)
        parts = [first[rng.integers(len(first)) :][:size]]
        while (missing := size - sum(map(len, parts))) > 0:
            parts.append(self._read(pool[rng.integers(len(pool))].source, rate)[:missing])
        return np.concatenate(parts)

    def _drawn(self, source: Source, size: int, rate: int, rng: np.random.Generator) -> Any:
        if self._kind == "white":
            return rng.normal(size=size)
        if self._kind == "recorded":
            return self._stream([self._pool[rng.integers(len(self._pool))]], size, rate, rng)
        others = [u for u in self._pool if u.source != source]
        pool = [u for u in others if u.speaker != self._speakers.get(source)] or others
        return sum(self._stream(pool, size, rate, rng) for _ in range(_TALKERS))

    def __call__(
        self, samples: NDArray[Any], rate: int, key: int, source: Source
    ) -> tuple[NDArray[Any], int]:
        rng, wanted = np.random.default_rng([key, self._seed]), speech_level(samples, rate)
        for _ in range(_DRAWS):
            noise = self._drawn(source, len(samples), rate, rng).astype(np.float64)
            if (power := noise.var()) > 1e-12 or not wanted:
                gain = math.sqrt(wanted / max(power, 1e-12)) * 10 ** (-self._snr / 20)
                return (samples + gain * (noise - noise.mean())).astype(np.float32), rate
        raise InputError(f"The noise is silent wherever it was drawn for {source}.")


def check_noise(kind: PathLike | None, snr: float | None) -> bool:
    """Check the ``noise`` and ``snr`` settings, and return True if noise is to be added."""
    if (kind is None) != (snr is None):
        raise InputError(f"noise and snr go together, as in noise=white snr=10. Got {kind}, {snr}.")
    if snr is None or snr == math.inf:
        return False
    if abs(check_number("snr", snr, signed=True)) > _LARGEST_SNR:
        raise InputError(f"snr must be inf, or within {_LARGEST_SNR} dB of 0, not {snr}.")
    return True
