"""Generated sentences, whose phones are noisy points and whose times are known."""

import numpy as np
import torch

import hmmtorch as ht

WORDS = {"ab": "a b", "bc": ["b c", "b d"], "c": "c", "dad": "d a d"}
CENTRES = dict(zip(["", *"abcd"], [[0, 0], [4, 0], [0, 4], [-4, 0], [0, -4]], strict=True))


def sentences(count, *, seed=0, noise=0.5):
    """Sequences, transcripts, and each word's first and end frames."""
    rng, lexicon, rows = np.random.default_rng(seed), ht.Lexicon(WORDS), []
    for _ in range(count):
        words, frames, spans = rng.choice(list(WORDS), rng.integers(1, 4)).tolist(), [], []
        frames += [[0, 0, 0]] * rng.integers(4, 8)
        for word in words:
            ways, first = lexicon.pronunciations[word], len(frames)
            for phone in ways[rng.integers(len(ways))]:
                # A phone rises and then falls, so that two alike are not one long one.
                frames += [[*CENTRES[phone], x] for x in (3, -3) for _ in range(rng.integers(2, 5))]
            spans.append((word, first, len(frames)))
            frames += [[0, 0, 0]] * rng.choice([0, 5])
        values = np.array(frames) + rng.normal(0, noise, (len(frames), 3))
        rows.append((torch.tensor(values).float(), " ".join(words), spans))
    return map(list, zip(*rows, strict=True))


def transcriber(n_components=1, *args, **options):
    emissions = ht.GaussianMixture(2, n_components, 3, variance_floor=0.01)
    return ht.Transcriber(emissions, ht.Lexicon(WORDS), *args, **{"lm_weight": 2.0} | options)


def large_transcriber(n_components=1, *args, **options):
    emissions = ht.GaussianMixture(2, n_components, 4, variance_floor=0.01)
    options = {"lm_weight": 2.0, "n_inputs": 3, "splice": 1} | options
    return ht.LargeVocabularyTranscriber(emissions, ht.Lexicon(WORDS), *args, **options)
