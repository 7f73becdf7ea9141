import random
import re
import shutil
import subprocess

import pytest
from rapidfuzz.distance import Levenshtein

from hmmtorch.decoding import EditRules, Edits
from hmmtorch.evaluation import ErrorRate, Prediction, mcnemar


@pytest.mark.parametrize(
    ("spoken", "recognised", "expected"),
    [
        ("a b c", "a x c d", (2, 1, 0, 1)),
        ("a b", "b c", (1, 0, 1, 1)),  # Unit costs would also allow two substitutions.
        ("a b", "", (0, 0, 2, 0)),
        ("", "a", (0, 0, 0, 1)),
    ],
)
def test_cases_worked_by_hand(spoken, recognised, expected):
    assert EditRules().edits(spoken, recognised) == expected


def test_an_equivalent_counts_in_one_direction():
    edit_rules = EditRules(pauses=["pau"], equivalents={"b": ["x"]})
    assert edit_rules.edits("a pau b", "pau a x", lenient=True) == (2, 0, 0, 0)
    assert edit_rules.edits("a b", "a x").errors == 1
    assert edit_rules.edits("a x", "a b", lenient=True).errors == 1
    assert edit_rules.pairs("a b c", "a c") == [("a", "a"), ("b", None), ("c", "c")]


def test_unit_costs_give_the_levenshtein_distance():
    rng, edit_rules = random.Random(0), EditRules(of_phones=True)
    for _ in range(300):
        pair = [rng.choices("abcde", k=rng.randint(0, 14)) for _ in "rh"]
        assert edit_rules.edits(*map(" ".join, pair)).errors == Levenshtein.distance(*pair)


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs NIST's sclite: apt-get install sctk")
def test_every_count_equals_sclites(tmp_path):
    rng = random.Random(0)
    pairs = [[rng.choices("abcde", k=rng.randint(1, 14)) for _ in "rh"] for _ in range(1500)]
    for side, name in enumerate("rh"):
        lines = (f"{' '.join(pair[side])} (s_{n:04})\n" for n, pair in enumerate(pairs))
        (tmp_path / name).write_text("".join(lines))
    command = ["sctk", "sclite", "-r", "r", "-h", "h", "-i", "rm", "-o", "pra", "stdout"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    counts = [tuple(map(int, x.split())) for x in re.findall(r"#C #S #D #I\) (.*)", output)]
    assert counts == [EditRules().edits(*map(" ".join, pair)) for pair in pairs]


def rows(*edits):
    return [Prediction("p", "", 1.0, "ok", "", edits=Edits(*x)) for x in edits]


def test_a_word_error_rate_sums_over_sentences():
    rate = ErrorRate.of(rows((8, 1, 1, 1), (9, 1, 0, 0)))
    assert rate.as_json() == {
        "error_rate": 0.2,
        "errors": 4,
        "total": 20,
        "interval_95": pytest.approx([0.2 - 0.196, 0.2 + 0.196], abs=1e-4),
        "correct": 17,
        "substitutions": 2,
        "deletions": 1,
        "insertions": 1,
        "correct_rate": 0.85,
        "insertion_rate": 0.05,
        "deletion_rate": 0.05,
        "of_spoken_and_inserted": {
            "correct_rate": 17 / 21,
            "insertion_rate": 1 / 21,
            "deletion_rate": 1 / 21,
        },
        "sentences": 2,
        "sentence_errors": 2,
    }


def test_a_sentence_with_fewer_errors_counts_as_fixed():
    assert mcnemar(rows(*[(1, 3, 0, 0)] * 6), rows(*[(3, 1, 0, 0)] * 6)) == (6, 0, 2 / 64)
