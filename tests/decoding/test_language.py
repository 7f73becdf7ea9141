import math

import pytest

import hmmtorch as ht
from hmmtorch.decoding.units import Units

ARPA = """A preamble, in which \\data\\ is mentioned.
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.5
-1 </s>
-0.3 a -0.2
-0.4\tb

\\2-grams:
-0.1 <s> a
-2 a b
\\end\\
"""


def write(tmp_path, text, encoding="utf-8"):
    (tmp_path / "file").write_bytes(text.encode(encoding))
    return tmp_path / "file"


@pytest.mark.parametrize(("text", "log10"), [("a b", -3.1), ("b a a", -2.9), ("", -1.5)])
def test_an_arpa_model_backs_off(tmp_path, text, log10):
    model = ht.LanguageModel.read(write(tmp_path, ARPA.replace("\n", "\r\n"), "utf-16"))
    assert model.log_prob(text) == pytest.approx(log10 * math.log(10))
    assert model.log_prob("a z") == -math.inf


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\end\\", "", "cut short"),
        ("A preamble", "mmap lm", "binary .* ARPA"),
        ("-2 a b", "-2 a z", "'z', which has no unigram"),
        ("-2 a b", "nan a b", "line 14, has 'nan'"),
        ("\n\\data\\", "", "not an ARPA"),
    ],
)
def test_a_bad_arpa_file_is_explained(tmp_path, old, new, message):
    with pytest.raises(ht.InputError, match=message):
        ht.LanguageModel.read(write(tmp_path, ARPA.replace(old, new)))


def test_a_model_with_fewer_lines_than_it_declares_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="declares 2 2-grams, but has 1"):
        model = ht.LanguageModel.read(write(tmp_path, ARPA.replace("-2 a b\n", "")))
    assert model.log_prob("a b") == pytest.approx(-1.7 * math.log(10))


def test_htks_markers_and_a_word_with_a_no_break_space(tmp_path):
    text = ARPA.replace("</s>", "!EXIT").replace("<s>", "!ENTER").replace("b\n", "1\xa00\n")
    model = ht.LanguageModel.read(write(tmp_path, text))
    assert model.words == ["1\xa00", "a"]
    assert model.log_prob("a 1\xa00") == pytest.approx(-3.1 * math.log(10))


@pytest.mark.parametrize(
    "text",
    [
        "é\tA B\né é\tA B A\n",
        "é  A B\né é  A B A\n",
        "é \t A B\né é \t A B A\n",
        '"é"\t"A B"\n"é é"\t"A B A"\n',
        'word,phones\né,A B\n"é é","A B A"\n',
        "é;A;B;\né é;A;B;A\n",
        "é 1.0 A B\né_é 0.5 A B A\n",
        ";;; CMUdict\né  A B\né_é  A B A\n",
    ],
)
def test_lexicons_with_phrases_read_alike(tmp_path, text):
    lexicon = ht.Lexicon.read(write(tmp_path, text, "latin-1" if "CMU" in text else "utf-8"))
    assert lexicon.pronunciations == {"é": [("A", "B")], "é_é": [("A", "B", "A")]}


@pytest.mark.parametrize("order", [0, 1, 2])
def test_an_estimated_model_sums_to_one_after_every_word(order):
    model = ht.LanguageModel.estimate(["a b a", "a b", "c"], order=order)
    for history in ["<s>", *"abc"]:
        assert sum(math.exp(model.log_next(history, x)) for x in [*"abc", "</s>"]) == pytest.approx(
            1
        )
    # After a: b twice and the end once, so 2 kinds in 3. b is 2 of the 9 words and ends.
    expected = [1 / 4, 2 / 9, (2 + 2 * 2 / 9) / (3 + 2)][order]
    assert math.exp(model.log_next("a", "b")) == pytest.approx(expected)


def test_lexicons_of_cmudict_and_kaldi(tmp_path):
    text = ";;; a note\nA  AH\nA(2) EY\n\n007\t0.5 B AA\n007 1.0 B AO # a spy\nA AH\n(2) T UW\n"
    assert ht.Lexicon.read(write(tmp_path, text, "utf-8-sig")).pronunciations == {
        "A": [("AH",), ("EY",)],
        "007": [("B", "AA"), ("B", "AO")],
        "(2)": [("T", "UW")],
    }
    for text in ("A 1 AH\nB 1e-05 1 IY\n", "A 1.0 0.5 1.2 1 AH\nB 0.5 0.1 1 1.0 1 IY\n"):
        found = ht.Lexicon.read(write(tmp_path, text)).pronunciations
        assert found == {"A": [("AH",)], "B": [("1", "IY")]}
    with pytest.raises(ht.InputError, match="line 2, has the word 'B' but no phones"):
        ht.Lexicon.read(write(tmp_path, "A AH\nB\n"))


def test_an_unseen_context_borrows_each_state_from_its_nearer_side():
    tying = [["a", "p", "a", 9, [2, 3]], ["b", "p", "a", 5, [4, 5]], ["a", "p", "c", 1, [6, 7]]]
    units = Units(["p"], 2, "both", tying)
    assert units.states(("b", "p", "c")) == (4, 7)
    assert units.states(("x", "p", "c")) == (6, 7)
    assert units.states(("x", "p", "y")) == (2, 3)
    assert units.in_context("xp") == [("", "x", "p"), ("x", "p", "")]
