"""Tiny synthetic corpora on disk, in the layouts that users have."""

import shutil

import numpy as np
import soundfile

from hmmtorch.data import read_audio, synthetic_digits

TONES = {"pau": 0, "aa": 500, "ii": 1100, "s": 1900, "ss": 2800}
LETTERS = {"A": "W AH N", "B": "S IH K S", "C": "F AO R"}  # Spoken as one, six and four.
SIZE = {"train_speakers": 4, "test_speakers": 2, "takes": 1}


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def copy(source, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(source, path)


def tones(root, count):
    """Sentences of eight tones each, with Festival's label files."""
    rng = np.random.default_rng(0)
    (root / "wav").mkdir(parents=True)
    for n in range(count):
        order = np.cumsum(rng.integers(1, 4, 8)) % 4
        phones = ["pau", *np.array(list(TONES)[1:])[order], "pau"]
        lengths = rng.integers(560, 1000, 10)
        hz = np.repeat([TONES[phone] for phone in phones], lengths)
        samples = 0.3 * np.sin(2 * np.pi * hz.cumsum() / 8000) * (hz > 0)
        soundfile.write(root / f"wav/s{n:02}.wav", samples + rng.normal(0, 0.02, len(hz)), 8000)
        lines = (f"{end} 125 {x}\n" for end, x in zip(lengths.cumsum() / 8000, phones, strict=True))
        write(root / f"lab/s{n:02}.lab", "#\n" + "".join(lines))
    return root


def digits():
    """Three words, twice each by six speakers, of whom the last two are for testing."""
    corpus = synthetic_digits(**SIZE | {"takes": 2})
    names = dict(zip(("one", "six", "four"), LETTERS, strict=True))
    return [[u._replace(label=names[u.label]) for u in x if u.label in names] for x in corpus[1:3]]


def manifest(path, utterances):
    write(path, "path,label,speaker\n" + "".join("{},{},{}\n".format(*u) for u in utterances))


def an4(root):
    """Sentences of those words, laid out as AN4 is. Gives the training and test utterances."""
    rng, parts = np.random.default_rng(0), []
    for name, words in zip(("train", "test"), digits(), strict=True):
        parts.append(sentences := [])
        for n, word in enumerate(words):
            own = [u for u in words if u.speaker == word.speaker]
            chosen = [word, *(own[x] for x in rng.integers(len(own), size=2))]
            (path := root / "wav" / word.speaker / f"{name}{n}.wav").parent.mkdir(0o755, True, True)
            samples = np.concatenate([read_audio(u.path)[0] for u in chosen])
            soundfile.write(path, samples.repeat(2), 16_000)
            sentences.append(word._replace(path=path, label=" ".join(u.label for u in chosen)))
        ids = "".join(f"{u.speaker}/{u.path.stem}\n" for u in sentences)
        write(root / f"etc/an4_{name}.fileids", ids)
        texts = "".join(f"{u.label} ({u.path.stem})\n" for u in sentences)
        write(root / f"etc/an4_{name}.transcription", texts)
    write(root / "etc/an4.dic", "".join(f"{x} {y}\n" for x, y in LETTERS.items()))
    unigrams = "".join(f"-0.6 {x}\n" for x in ("<s>", "</s>", *LETTERS))
    write(root / "etc/an4.lm", f"\\data\\\nngram 1=5\n\n\\1-grams:\n{unigrams}\n\\end\\\n")
    return parts
