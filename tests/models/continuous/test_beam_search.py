import functools
import itertools
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_speech import random_transcriber

import hmmtorch as ht
from hmmtorch.decoding import search

PAUSE = (1, 2, 3), (2, 3, 4), (1, 3, 4), (1, 2, 4)  # What follows each of five states.


def enumerate_sentences(model, frames):
    """The log weight of every path of each sentence, listed from the model's definition."""
    scores, moves = model.emissions(frames[None])[0].tolist(), model.transitions().tolist()
    units, shape = model.units, PAUSE if model.units.garbage else ()

    @functools.cache
    def ways(models, position=0, t=0):
        if not models or t == len(frames):
            return [0.0] * (not models and t == len(frames))
        own = models[0]
        stay, leave = (scores[t][own[position]] + x for x in moves[own[position]])
        found = [stay + x for x in ways(models, position, t + 1)]
        if position == len(own) - 1:
            return found + [leave + x for x in ways(models[1:], 0, t + 1)]
        onward = shape[position] if shape and own == units.silence else [position + 1]
        share = leave - math.log(len(onward))
        return found + [share + x for i in onward for x in ways(models, i, t + 1)]

    def spell(spelled, pauses):
        models = [units.silence] * pauses[0]
        for i, phones in enumerate(spelled):
            left = spelled[i - 1][-1] if i and not pauses[i] else ""
            right = spelled[i + 1][0] if i + 1 < len(spelled) and not pauses[i + 1] else ""
            models += [units.states_at(phones, j, left, right) for j in range(len(phones))]
            models += [units.silence] * pauses[i + 1]
        return tuple(models)

    found = {}
    for words in (
        x for n in range(5) for x in itertools.product(model.lexicon.pronunciations, repeat=n)
    ):
        text, options = " ".join(words), [model.lexicon.pronunciations[x] for x in words]
        prior = model.language_model.log_prob(text) - sum(math.log(len(x)) for x in options)
        for spelled in itertools.product(*options):
            for pauses in itertools.product([0, 1], repeat=len(words) + 1):
                if sum(map(len, spelled)) + sum(pauses) <= len(frames) // 2:
                    chance = prior + sum(math.log(0.3 if pause else 0.7) for pause in pauses)
                    extra = model.lm_weight * chance - model.insertion_penalty * len(words)
                    found.setdefault(text, []).extend(
                        x + extra for x in ways(spell(spelled, pauses))
                    )
    return {text: torch.tensor(values) for text, values in found.items() if values}


@pytest.mark.parametrize("context", [False, True])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_wide_beam_equals_enumeration(backend, order, context):
    model, frames = random_transcriber(order, order, context, beam=math.inf), torch.randn(9, 3)
    best = {text: float(x.max()) for text, x in enumerate_sentences(model, frames).items()}
    (found,), (others,) = model.decide([frames]), model.n_best([frames], 8)
    assert found.text == max(best, key=best.get) == others[0].text
    assert 9 * found.score == pytest.approx(best[found.text], abs=1e-3)
    # Every alternative is a real path, and they are different and in order.
    assert all(9 * x.score <= best[x.text] + 1e-3 for x in others)
    assert len({x.text for x in others}) == len(others) > 3
    assert [x.score for x in others] == sorted((x.score for x in others), reverse=True)
    assert 0 < sum(x.confidence for x in others) <= 1 + 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_cross_word_search_equals_enumeration(seed):
    model, frames = random_transcriber(seed, 2, True, acoustic_scale=1.0), torch.randn(9, 3)
    paths = enumerate_sentences(model, frames)
    (found,) = model.decide([frames])
    assert found.text == max(paths, key=lambda text: paths[text].max())
    posterior = paths[found.text].logsumexp(0) - torch.cat([*paths.values()]).logsumexp(0)
    assert found.confidence == pytest.approx(float(posterior.exp()), rel=1e-3)


@pytest.mark.parametrize("context", [False, True])
def test_long_sequences_in_many_blocks_equal_the_exact_search(monkeypatch, context):
    monkeypatch.setattr(search, "BLOCK_FRAMES", 7)
    monkeypatch.setattr(search, "_LINKS_PER_TOKEN", 0)
    model, data = random_transcriber(0, 2, context), [torch.randn(n, 3) for n in (90, 1, 85, 20)]
    exact = model.decide(data)
    texts = [x.text or "c" for x in exact]
    times = model.align(data, texts)
    model.beam = 200.0
    pruned = model.decide(data)
    assert [x.text for x in pruned] == [x.text for x in exact] == model.predict(data)
    assert exact[1].text is None
    assert_close([x.score for x in pruned], [x.score for x in exact], rtol=1e-4, atol=1e-4)
    model._exact_alignment_cells = 0
    assert model.align(data, texts) == times


def lattices(model, data):
    (batch,) = model.batches(data)
    return model.beam_search().lattices(model.acoustic_scores(batch))


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_lattice_keeps_acoustic_and_language_scores_apart(order):
    model, frames = random_transcriber(order, order, True, beam=math.inf), torch.randn(9, 3)
    (lattice,), sentences = lattices(model, [frames]), enumerate_sentences(model, frames)

    def paths(node):
        into = np.flatnonzero(lattice.links[:, 3] == node)
        return [[*x, i] for i in into for x in paths(lattice.links[i, 0])] if node >= 0 else [[]]

    found = paths(lattice.links[-1, 3])
    assert len(found) > 5
    for path in found:
        words = model.beam_search().words(lattice.links[path[:-1], 1].tolist())
        variants = sum(math.log(len(model.lexicon.pronunciations[x])) for x in words)
        language = model.language_model.log_prob(text := " ".join(words)) - variants
        assert lattice.language[path].sum() == pytest.approx(language, abs=1e-4)
        total = lattice.acoustic[path].sum() + 2.0 * language + 1.0 * len(words)
        assert (sentences[text] - total).abs().min() < 1e-3


@pytest.mark.parametrize("max_active", [1, 6, 40])
def test_every_back_end_prunes_alike(backend, max_active):
    model = random_transcriber(1, 3, True, beam=25.0, max_active=max_active)
    data = [torch.randn(n, 3) for n in (14, 13)]
    with ht.use_backend("numba"):
        expected = lattices(model, data)
    for x, y in zip(lattices(model, data), expected, strict=True):
        assert x.links.tolist() == y.links.tolist()
        assert x.score == pytest.approx(y.score, abs=1e-3)


def test_homophones_share_their_confidence_as_the_language_model_says():
    language = ht.LanguageModel.estimate(["b", "b", "b", "bee", "c", "c"], order=1)
    lexicon = ht.Lexicon({"b": "b", "bee": "b", "c": "c"})
    model = ht.Transcriber(ht.GaussianMixture(2, 1, 1), lexicon, language, silence_prob=0)
    model.emissions.means = torch.tensor([0.0, 0, 20, 40, -20, -40]).view(6, 1, 1)
    frames = torch.tensor([-20.0, -40, 20, 20, 40, -20, -40, -40])
    (words,) = model.transcribe([frames])
    assert [x[:3] for x in words] == [("c", 0, 2), ("b", 2, 5), ("c", 5, 8)]
    assert [x.confidence for x in words] == pytest.approx([1, 0.75, 1], abs=1e-4)
    (found,) = model.n_best([frames], 5)
    assert [x.text for x in found] == ["c b c", "c bee c"]
    assert [x.confidence for x in found] == pytest.approx([0.75, 0.25], abs=1e-4)


@pytest.mark.parametrize(("name", "value"), [("beam", 0), ("beam", "wide"), ("max_active", 0.5)])
def test_bad_pruning_is_named(name, value):
    with pytest.raises(ht.InputError, match=f"{name} must be"):
        random_transcriber(0, 2, False, **{name: value})
