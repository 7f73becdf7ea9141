import itertools
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

from hmmtorch import InputError
from hmmtorch.batching.batches import plan_batches
from hmmtorch.data import Corpus, Utterance, split_corpus
from hmmtorch.data.splits import hold_out

ALL = [
    Utterance(Path(f"{speaker}{label}{take}"), label, speaker)
    for speaker, label, take in itertools.product("vwxyz", "ab", range(4))
]


def test_a_given_split_is_used_as_it_is():
    (fold,) = split_corpus(Corpus("", ALL[:30], ALL[30:]))
    assert (fold.train, fold.test) == (ALL[:30], ALL[30:])
    assert split_corpus(Corpus("", ALL, []), "given")[0].test == []


def test_a_random_split_takes_its_share_of_each_label():
    first, again, other = (split_corpus(Corpus("", ALL, []), seed=seed)[0] for seed in (0, 0, 1))
    assert first == again != other
    assert Counter(u.label for u in first.test) == {"a": 4, "b": 4}
    assert sorted(first.train + first.test) == sorted(ALL)


@pytest.mark.parametrize(("n_folds", "expected"), [(None, 5), (2, 2)])
def test_each_speaker_is_tested_once_and_never_trained_on_then(n_folds, expected):
    folds = split_corpus(Corpus("", ALL[:30], ALL[30:]), "speaker", n_folds=n_folds)
    assert len(folds) == expected
    assert sorted(u for fold in folds for u in fold.test) == sorted(ALL)
    for fold in folds:
        assert {u.speaker for u in fold.train}.isdisjoint(u.speaker for u in fold.test)


def test_a_split_by_speaker_needs_speakers():
    with pytest.raises(InputError, match=r"a\.wav has none"):
        split_corpus(Corpus("", [*ALL, Utterance(Path("a.wav"), "a")], []), "speaker")


def test_whole_speakers_are_held_out_unless_a_label_would_be_lost():
    held = hold_out(ALL, 0.2, seed=0)
    assert (len(held), len({ALL[index].speaker for index in held})) == (8, 1)
    own_words = [u._replace(label=u.speaker) for u in ALL]
    held = hold_out(own_words, 0.25, seed=0)
    assert Counter(own_words[index].label for index in held) == dict.fromkeys("vwxyz", 2)


@given(st.lists(st.integers(1, 300), min_size=1, max_size=80), st.integers(1, 2000))
def test_batches_hold_everything_once_within_the_budget(lengths, budget):
    lengths = np.array(lengths)
    plan = plan_batches(lengths, budget)
    assert sorted(np.concatenate(plan)) == list(range(len(lengths)))
    assert all(len(group) == 1 or len(group) * lengths[group].max() <= budget for group in plan)
