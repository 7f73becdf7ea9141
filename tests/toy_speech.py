"""Generated sentences, whose phones are noisy points and whose times are known."""

import functools
import itertools
import random

import numpy as np
import torch

import hmmtorch as ht
from hmmtorch.decoding.trees import PLACES, TreeUnits
from hmmtorch.distributed import SINGLE_PROCESS
from hmmtorch.training import Hybrid, Recipe, train_recipes

WORDS = {"ab": "a b", "bc": ["b c", "b d"], "c": "c", "dad": "d a d"}
CENTRES = dict(zip(["", *"abcd"], [[0, 0], [4, 0], [0, 4], [-4, 0], [0, -4]], strict=True))
_CONFUSABLE = {"ab": "a b", "abc": "a b c", "b": ["b", "c a"], "bee": "b", "c": "c"}
_TEXTS = ["c c ab", "b c", "abc bee", "c b", "c c c", "ab b c"]
QUICK = {
    "method": "viterbi",
    "max_iter": 1,
    "initialization": ht.Initialization(flat_iter=6, growth_iter=1, min_state_frames=30),
    "progress": False,
}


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


def _random_trees(rng):
    """Every state depends on both neighbours and on the place in the word."""
    questions = [[x, rng.sample(["", *"abc"], 2)] for x in (0, 2) * 4] + [[3, PLACES[:2]]]
    splits, states = [], itertools.count(10)

    def node(fields):
        if not fields:
            return ~next(states)
        question = rng.choice([i for i, (x, _) in enumerate(questions) if x == fields[0]])
        splits.append([question, node(fields[1:]), node(fields[1:])])
        return len(splits) - 1

    roots = [node(rng.sample([0, 2, 3], 3)) for _ in range(6)]
    return TreeUnits(list("abc"), 2, questions, splits, roots)


def random_transcriber(seed, order, context, **options):
    torch.manual_seed(seed)
    language = ht.LanguageModel.estimate(_TEXTS, order=order)
    language.bigrams[::3] -= 2  # Backing off would now be better, and must not be allowed.
    language.table[:, 0] -= torch.rand(6)  # No homophone ties.
    options |= {"silence_prob": 0.3, "lm_weight": 2.0, "insertion_penalty": -1.0}
    model = ht.Transcriber(
        ht.GaussianMixture(2, 1, 3), ht.Lexicon(_CONFUSABLE), language, **options
    )
    if context:
        units = _random_trees(random.Random(seed))
        model.set_units(units, torch.zeros(units.total_states, dtype=torch.int64))
    model.requires_grad_(False).emissions.location.normal_()
    model.transitions.logits.normal_()
    return model


def on_disk(folder, count, *, seed=0):
    """Utterances of :func:`sentences`, as files of features. Each of 3 speakers has an offset."""
    utterances = []
    for n, (frames, text, _) in enumerate(zip(*sentences(count, seed=seed), strict=True)):
        np.save(path := folder / f"{seed}_{n}.npy", frames.repeat_interleave(2, 0).numpy() + n % 3)
        utterances.append(ht.data.Utterance(path, text, f"{seed}_{n % 3}"))
    return utterances


def small_hybrid(**options):
    network = functools.partial(ht.FactoredTDNN, width=64, depth=1, dropout=0.05)
    own = {"network": network, "epochs": 4, "lr": 0.02, "chunk_frames": 45, "batch_frames": 450}
    return Hybrid(**own | {"frequency_masking": 0.0} | options)


def train_hybrid(gaussians, utterances, stage, folder, *, process_group=SINGLE_PROCESS, **options):
    """What ``stage`` makes of trained ``gaussians``. It resumes from ``folder``."""
    cache = ht.data.FeatureCache(gaussians.front_end, folder / "cache")
    options = {"held_out_fraction": 0.1, "choose_weights": False} | options
    data = gaussians, cache.features([u.source for u in utterances]), utterances
    recipes = {"net": Recipe(hybrid=stage, **options)}
    return train_recipes(*data, recipes, process_group=process_group, resume=folder / "resume")[
        "net"
    ]


def gaussians_of(utterances):
    model = large_transcriber(front_end=ht.features.ReadyFeatures(3))
    data = [np.load(u.path) for u in utterances], [u.label for u in utterances]
    ht.fit(model, *data, speakers=[u.speaker for u in utterances], **QUICK)
    return model
