import gzip
import itertools
import math
import random
from collections import Counter

import pytest

import hmmtorch as ht


def random_arpa(seed, order, words="abcd"):
    """Any n-grams at all: unnormalised, and often without their prefixes or suffixes."""
    rng = random.Random(seed)
    grams = {}
    for n in range(1, order + 1):
        for gram in itertools.product(["<s>", *words, "</s>"], repeat=n):
            if n == 1 or rng.random() < 0.6 / n:
                back_off = round(rng.uniform(-1, 0.3), 2) if n < order else 0
                grams[gram] = round(rng.uniform(-2, -0.1), 2), back_off
    lines = ["\\data\\", *(f"ngram {n}={k}" for n, k in Counter(map(len, grams)).items())]
    for n, section in itertools.groupby(grams, len):
        lines += [f"\\{n}-grams:"]
        lines += [f"{grams[x][0]} {' '.join(x)} {grams[x][1] or ''}" for x in section]
    return grams, "\n".join([*lines, "\\end\\", ""])


def by_definition(grams, gram):
    if gram in grams:
        return grams[gram][0] * math.log(10)
    return grams.get(gram[:-1], (0, 0))[1] * math.log(10) + by_definition(grams, gram[1:])


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5])
def test_a_gzipped_model_of_any_order_backs_off_as_the_format_defines(tmp_path, order):
    grams, text = random_arpa(order, order)
    (tmp_path / "lm.gz").write_bytes(gzip.compress(text.encode()))
    model, rng = ht.LanguageModel.read(tmp_path / "lm.gz"), random.Random(0)
    for _ in range(200):
        words = ("<s>", *rng.choices("abcd", k=rng.randrange(8)), "</s>")
        terms = [by_definition(grams, words[:i][-order:]) for i in range(2, len(words) + 1)]
        assert model.log_prob(" ".join(words)) == pytest.approx(sum(terms), abs=1e-4)
        assert model.log_next(" ".join(words[:-1]), "</s>") == pytest.approx(terms[-1], abs=1e-4)


def test_a_truncated_gzip_file_is_explained(tmp_path):
    (tmp_path / "lm.gz").write_bytes(gzip.compress(random_arpa(0, 3)[1].encode())[:-6])
    with pytest.raises(ht.InputError, match=r"lm\.gz is damaged or cut short"):
        ht.LanguageModel.read(tmp_path / "lm.gz")


@pytest.mark.parametrize("order", [3, 4, 9])
@pytest.mark.parametrize("n_sentences", [1, 400])
def test_kneser_ney_sums_to_one_after_any_history(order, n_sentences):
    rng, words = random.Random(1), [f"w{i}" for i in range(300)]
    zipf = [1 / rank for rank in range(1, 301)]
    text = [" ".join(rng.choices(words, zipf, k=rng.randrange(1, 7))) for _ in range(n_sentences)]
    model = ht.LanguageModel.estimate(text, order=order)
    for history in ["<s>", f"<s> {text[0]}", "w0 w0", "w1 w0 w299", text[-1]]:
        probs = [math.exp(model.log_next(history, x)) for x in [*model.words, "</s>"]]
        assert sum(probs) == pytest.approx(1, abs=1e-5)


def test_kneser_ney_by_hand():
    model = ht.LanguageModel.estimate(["a b", "a b", "c b"], order=3)
    # b follows two different words, and a, c and the end one each.
    unigram = 2 / 5
    # Of the five bigrams, "<s> a" and "b </s>" count 2, so the discount is 3 / (3 + 2 * 2).
    bigram = (1 - 3 / 7) + 3 / 7 * unigram
    # Two trigrams were seen once and two twice: 2 / (2 + 2 * 2).
    trigram = (2 - 1 / 3) / 2 + 1 / 3 / 2 * bigram
    found = [math.exp(model.log_next(history, "b")) for history in ("", "a", "<s> a")]
    assert found == pytest.approx([unigram, bigram, trigram])
