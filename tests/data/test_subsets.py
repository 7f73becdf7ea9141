import itertools
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings, strategies as st

from hmmtorch.data import split_corpus
from hmmtorch.data.utterance import Corpus, Utterance
from hmmtorch.errors import InputError


def subset(pairs, fraction, seed=0):
    utterances = [Utterance(Path(str(n)), *pair) for n, pair in enumerate(pairs)]
    return split_corpus(Corpus("", utterances, []), "given", train_fraction=fraction, seed=seed)[
        0
    ].train


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(
        st.tuples(st.sampled_from("aaabbc"), st.sampled_from("1234567")), min_size=1, max_size=80
    )
)
def test_subsets_are_nested_and_keep_every_label(pairs):
    subsets = [{*subset(pairs, x)} for x in (0.01, 0.125, 0.25, 0.4, 0.5, 0.9, 1)]
    assert all(x <= y for x, y in itertools.pairwise(subsets))
    assert {u.label for u in subsets[0]} == {label for label, _ in pairs}
    assert len(subsets[-1]) == len(pairs)


@pytest.mark.parametrize(
    ("speakers", "fraction", "counts"),
    [
        ("abcdefghijklmnop", 0.125, [24] * 2),
        ("abcdef", 0.125, [24]),
        ("abcd", 0.125, [12]),
        ("ab", 0.25, [6, 6]),
        ([None], 0.5, [12]),
    ],
)
def test_speakers_are_whole_where_there_are_enough(speakers, fraction, counts):
    kept = subset([*itertools.product("xyz" * 8, speakers)], fraction)
    assert [*Counter(u.speaker for u in kept).values()] == counts
    assert {*Counter(u.label for u in kept).values()} == {len(kept) // 3}


def test_the_seed_chooses_the_speakers_and_a_bad_fraction_is_named():
    pairs = [*itertools.product("xy", "abcdefgh")]
    assert subset(pairs, 0.5, 0) == subset(pairs, 0.5, 0) != subset(pairs, 0.5, 1)
    with pytest.raises(InputError, match="train_fraction"):
        subset(pairs, 1.5)
