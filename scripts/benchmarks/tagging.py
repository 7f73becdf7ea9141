"""A part-of-speech tagger beside NLTK's, trained and tested on two parts of a treebank."""

import gzip
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import Contestant, race
from nltk.tag.hmm import HiddenMarkovModelTagger

import hmmtorch as ht

Tagged = list[list[tuple[str, ...]]]


def read(path: Path) -> Tagged:
    """Each line is a word, its lemma and its tag. A blank line ends a sentence."""
    with gzip.open(path, "rt", encoding="utf-8") as file:
        blocks = file.read().strip().split("\n\n")
    return [[tuple(line.split("\t")[::2]) for line in block.split("\n")] for block in blocks]


def ours(train: Tagged, sentences: list[list[str]]) -> Any:
    words, tags = ([[x[i] for x in sentence] for sentence in train] for i in (0, 1))
    vocabulary, names = ({x for sentence in part for x in sentence} for part in (words, tags))
    hmm = ht.HMM(ht.Categorical(len(names), symbols=vocabulary))
    ht.fit(hmm, words, states=tags, progress=False)
    return np.array(hmm.state_names)[torch.cat(hmm.viterbi(sentences).paths)]


def nltks(train: Tagged, sentences: list[list[str]]) -> Any:
    tagged = HiddenMarkovModelTagger.train(train).tag_sents(sentences)
    return np.array([tag for sentence in tagged for _, tag in sentence])


def _without_answer(run: Any) -> None:
    """The taggers smooth differently, so their accuracies are compared, and not their tags."""
    run()


def tagging(folder: Path, repeats: int) -> None:
    train, test = (read(folder / f"{part}.tsv.gz") for part in ("dev", "test"))
    sentences = [[word for word, _ in sentence] for sentence in test]
    right = [tag for sentence in test for _, tag in sentence]
    runs = {"hmmtorch": partial(ours, train, sentences), "NLTK": partial(nltks, train, sentences)}
    contestants = [Contestant(name, partial(_without_answer, run)) for name, run in runs.items()]
    race("Training a tagger on 25,000 words, and tagging as many", contestants, repeats)
    print(*(f"  {name} gets {np.mean(run() == right):.1%} right." for name, run in runs.items()))
