"""Synthetic spoken digits, written as audio files so that they are read like real recordings."""

import io
import itertools

import numpy as np
import soundfile

from hmmtorch.atomic import write_atomically
from hmmtorch.data.corpora.formants import SAMPLE_RATE, Voice, synthesize
from hmmtorch.data.locations import PathLike, cache_root, user_path
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import check_count
from hmmtorch.progress import track

# Increment this when the same seed starts to give different audio.
_REVISION = 1
_DIGITS = {
    "zero": "z ih r ao uw",
    "one": "w ah n",
    "two": "t uw",
    "three": "th r iy",
    "four": "f ao r",
    "five": "f aa ih v",
    "six": "s ih closure k s",
    "seven": "s eh v ah n",
    "eight": "eh iy closure t",
    "nine": "n aa ih n",
}


def _voice(seed: int, speaker: int) -> Voice:
    rng = np.random.default_rng([seed, speaker])
    tract = rng.uniform(0.85, 1.25)
    return Voice(
        pitch_hz=120 * tract**2.5 * rng.lognormal(0, 0.12),
        tract=tract,
        rate=rng.uniform(0.75, 1.35),
        snr_db=rng.uniform(3, 25),
        tilt=rng.uniform(0.0, 1.0),
    )


def synthetic_digits(
    write_to: PathLike | None = None,
    *,
    train_speakers: int = 16,
    test_speakers: int = 12,
    takes: int = 4,
    voice_seed: int = 0,
) -> Corpus:
    """Generate a synthetic corpus of the ten English digits with a formant synthesiser.

    Args:
        write_to: The folder for the audio. By default, ``synthetic`` in hmmtorch's cache.
        train_speakers, test_speakers: The number of speakers in each set. They do not overlap.
        takes: The number of recordings per speaker and digit.
        voice_seed: Seeds the voices and the recordings.
    """
    n_speakers = check_count("train_speakers", train_speakers)
    n_speakers += check_count("test_speakers", test_speakers, minimum=0)
    seed = check_count("voice_seed", voice_seed, minimum=0)
    root = cache_root() / "synthetic" if write_to is None else user_path(write_to)
    corpus = Corpus("synthetic digits", [], [])
    takes = check_count("takes", takes)
    recordings = list(itertools.product(range(n_speakers), enumerate(_DIGITS), range(takes)))
    for speaker, (digit, word), take in track(recordings, "Synthesising digits"):
        path = root / f"v{_REVISION}-seed{seed}" / word / f"speaker{speaker:02}_{take}.wav"
        if not path.exists():
            rng = np.random.default_rng([seed, speaker, digit + 1, take])
            audio = io.BytesIO()
            samples = synthesize(_DIGITS[word].split(), _voice(seed, speaker), rng)
            soundfile.write(audio, samples, SAMPLE_RATE, "PCM_16", format="WAV")
            write_atomically(path, audio.getvalue(), durable=False)
        part = corpus.train if speaker < train_speakers else corpus.test
        part.append(Utterance(path, word, f"speaker{speaker:02}"))
    return corpus
