"""Text as people write it, against a lexicon: spellings, numbers and guessed pronunciations."""

import itertools
import random

import pytest

import hmmtorch as ht
from hmmtorch.decoding.numbers import spoken_forms
from hmmtorch.decoding.tokens import tokenize


def lexicon_of(words):
    return ht.Lexicon.of_whole_words(words.split())


@pytest.mark.parametrize(
    ("words", "text", "expected"),
    [
        ("buße busse zwei", "Zwei Busse BUSSE Buße", "zwei busse busse buße"),
        ("straße", "STRASSE", "straße"),
        ("dog barks yes no", "[dog barks] <b>yes</b> no[barks] ♫", "[dog_barks] yes no [barks]"),
        ("<b> yes", "<b> yes", "<b> yes"),
        ("d' or j' ai cat 's", "D\u2019or j'ai cat's d'Ys", "d' or j' ai cat 's d' Ys"),
        ("他 喜欢 上海 上 海", "他喜欢上海。", "他 喜欢 上海"),
        ("他 上海", "他讨厌上海", "他 讨厌 上海"),
        ("r&b km/h e-mail", "R&B, (km/h). E\u2010mail e\u2011mail", "r&b km/h e-mail e-mail"),
        ("seven ten", "se\u00adven \u200bten\u200f", "seven ten"),
        ("izmir \u0131rmak", "İzmir Irmak", "izmir \u0131rmak"),
        ("it", "It IT", "it it"),
    ],
)
def test_words_are_found_however_they_are_written(words, text, expected):
    assert " ".join(lexicon_of(words).match(text.split())) == expected


@pytest.mark.parametrize(
    ("written", "language", "spoken"),
    [
        ("1984", "en", "nineteen eighty four"),
        ("1984", "en", "one thousand nine hundred eighty four"),
        ("1984", "en", "one nine eight four"),
        ("105", "en", "a hundred and five"),
        ("105", "en", "one oh five"),
        ("007", "en", "oh oh seven"),
        ("21st", "en", "twenty first"),
        ("3", "en", "third"),
        ("12,500", "en", "twelve thousand five hundred"),
        ("3.14", "en", "three point one four"),
        ("-5", "en", "minus five"),
        ("$5", "en", "five dollars"),
        ("$1.50", "en", "one dollar and fifty cents"),
        ("$2.50", "en", "two fifty"),
        ("$0.99", "en", "ninety nine cents"),
        ("$1,200", "en", "one thousand two hundred dollars"),
        ("£20", "en", "twenty pounds"),
        ("$3 million", "en", "three million dollars"),
        ("40%", "en", "forty percent"),
        ("1960s", "en", "nineteen sixties"),
        ("3:30", "en", "three thirty"),
        ("9:00", "en", "nine o'clock"),
        ("9-to-5", "en", "nine to five"),
        ("B52", "en", "b fifty two"),
        ("1984", "de", "neunzehnhundertvierundachtzig"),
        ("1.000", "de", "eintausend"),
        ("3,5", "de", "drei komma fünf"),
        ("5 €", "de", "fünf euro"),
        ("2e", "fr", "deuxième"),
        ("25", "ru", "двадцать пять"),
    ],
)
def test_a_number_has_the_forms_that_people_say(written, language, spoken):
    (token,) = tokenize(f"({written}),", lexicon_of(spoken), language)
    assert token.label == written
    assert tuple(spoken.split()) in token.readings


def test_no_number_defeats_any_language():
    import num2words

    texts = "0", "9" * 400, "1.2.3", "$1.5", "€7.25", "4th", "٣", "-0.0", "1,23,456", "¥9 billion"
    for text, language in itertools.product(texts, num2words.CONVERTER_CLASSES):
        assert 0 < len(spoken_forms(text, language)) <= 24


def test_tokens_keep_the_text_and_a_compound_has_one_for_each_word():
    text = '"Well-known," she said -- [door slams] <i>McKay\'s</i> 我们去。'
    tokens = tokenize(text, lexicon_of("well known she said mckay's 我们 去"), "en")
    labels = ["Well", "known", "she", "said", "[door slams]", "McKay's", "我们", "去"]
    assert [x.label for x in tokens] == labels
    assert "".join(x.text for x in tokens) == text.replace("<i>", "").replace("</i>", "")
    assert tokens[5].readings == [("mckay's",)]


def said(word):
    """A small language in which c is soft before e, h is silent, and x is two phones."""
    sounds = {"x": "K S", "h": "", "c": "K", "ce": "S"}
    return " ".join(
        sounds.get(word[i : i + 2], sounds.get(x, x.upper())) for i, x in enumerate(word)
    )


def test_guesses_follow_the_rules_of_the_lexicon_and_leave_it_unchanged():
    rng, syllables = random.Random(0), [x + y for x in "chxtm" for y in "aeo"]
    words = sorted({"".join(rng.choices(syllables, k=3)) for _ in range(900)})
    lexicon = ht.Lexicon({x: said(x) for x in words[1::2]})
    found = lexicon.with_guesses([*words, "CÉXA", "[noise]", "ж", "m4"]).pronunciations
    assert [x for x in words if found[x][0] != tuple(said(x).split())] == []
    assert found["CÉXA"][0] == ("S", "E", "K", "S", "A")
    assert found.keys() - {*words} == {"CÉXA"}
    assert [*lexicon.pronunciations] == words[1::2]


def test_with_guesses_refuses_one_string_and_survives_a_lexicon_with_no_spellings():
    with pytest.raises(ht.InputError, match="list of strings"):
        lexicon_of("a b").with_guesses("ab")
    for entries in ({"<unk>": "spn"}, {"a": "A B C D E F G"}):
        assert "aa" not in ht.Lexicon(entries).with_guesses(["aa"]).pronunciations
