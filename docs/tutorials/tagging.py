# %% [markdown]
# # Tagging words, with known states
#
# In a part-of-speech tagger, the states are tags such as NOUN, and they emit words. The training
# text gives every word's tag, so training is just counting. Viterbi then tags new sentences.
#
# The data is the English Web Treebank of [Universal Dependencies](https://universaldependencies.org),
# by Silveira and others (CC BY-SA 4.0). The first run downloads two parts, of 25,000 words each.

# %%
from collections import Counter
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import torch

import hmmtorch as ht

SITE = "https://raw.githubusercontent.com/UniversalDependencies/UD_English-EWT/r2.14"


def read(part: str) -> tuple[list[list[str]], list[list[str]]]:
    """Each sentence's words, and its tags."""
    file = Path(f"en_ewt-ud-{part}.conllu")
    if not file.exists():
        file.write_bytes(urlopen(f"{SITE}/{file}").read())
    words, tags = [], []
    for sentence in file.read_text(encoding="utf-8").strip().split("\n\n"):
        rows = [line.split("\t") for line in sentence.split("\n")]
        words.append([row[1] for row in rows if row[0].isdigit()])
        tags.append([row[3] for row in rows if row[0].isdigit()])
    return words, tags


train_words, train_tags = read("dev")
test_words, test_tags = read("test")

# %% [markdown]
# ## Words that were never seen
#
# A fifth of the test words are not in the training text. Their shape still says much about their
# tag. So we replace every rare word by a description of it, in training too, where the model then
# learns what such words tend to be.

# %%
counts = Counter(word for sentence in train_words for word in sentence)


def symbol(word: str) -> str:
    if counts[word] > 1:
        return word
    if word[0].isdigit():
        return "<number>"
    return "<capital>" if word[0].isupper() else f"<ends in {word[-2:]}>"


train = [[symbol(word) for word in sentence] for sentence in train_words]
test = [[symbol(word) for word in sentence] for sentence in test_words]

# %% [markdown]
# ## Count, and tag
#
# `Categorical` gives each state a distribution over the symbols, which may be strings. `states=`
# passes the known tags.

# %%
n_tags = len({tag for sentence in train_tags for tag in sentence})
tagger = ht.HMM(ht.Categorical(n_tags, symbols={x for sentence in train for x in sentence}))
ht.fit(tagger, train, states=train_tags)

names = np.array(tagger.state_names)
predicted, truth = names[torch.cat(tagger.viterbi(test).paths)], np.concatenate(test_tags)
accuracy = np.mean(predicted == truth)
print(f"{accuracy:.1%} of the tags are right.")
ht.plots.confusion_matrix(truth, predicted).figure.savefig("tagging.png")

# %% [markdown]
# ![The tagger's confusion matrix](tagging.png)
#
# Nearly nine tags in ten are right. The commonest error is between nouns and proper nouns.
#
# ## Doubt, and hints
#
# `posteriors` gives every tag's probability at every word. `states=` also works here: give the tags
# that you know, and `None` for the rest, and the others adjust.

# %%
sentence = [symbol(word) for word in ["Time", "flies", "like", "an", "arrow", "."]]
for hints in ([None] * 6, [None, "VERB", None, None, None, None]):
    probability, best = tagger.posteriors([sentence], states=[hints])[0].max(1)
    print(*(f"{tag} {p:.2f}" for tag, p in zip(names[best], probability.tolist(), strict=True)))

# %% [markdown]
# `fit` takes such [partly known states](../regimes.md#known-states) too, and runs EM for the rest.
