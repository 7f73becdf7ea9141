import html
import re

import pytest

from hmmtorch.evaluation import Prediction, mcnemar
from hmmtorch.evaluation.report import write_report


def tables(tmp_path, ml, mmi):
    """Each heading's rows, as text."""
    systems, tests = {"ml": ml, "mmi": mmi}, {("ml", "mmi"): mcnemar(ml, mmi)}
    write_report(tmp_path / "report.html", title="", systems=systems, tests=tests, about=[])
    parts = (x.partition("</h2>") for x in (tmp_path / "report.html").read_text().split("<h2>")[1:])
    return {
        title: [
            list(map(html.unescape, cells))
            for row in body.split("<tr>")
            if (cells := re.findall("<td.*?>(.*?)</td>", row))
        ]
        for title, _, body in parts
    }


def said(spoken, predicted, speakers):
    rows = enumerate(zip(spoken, predicted, speakers, strict=True))
    return [Prediction(f"{n}.wav", b, 0.5, "ok", a, speaker=who) for n, (a, b, who) in rows]


def test_errors_are_laid_out_by_speaker_by_pair_and_by_what_changed(tmp_path):
    spoken, speakers = "数数语语<", "aabbb"
    ml, mmi = said(spoken, "数数数数<", speakers), said(spoken, [*"数数语数", None], speakers)
    found = tables(tmp_path, ml, mmi)
    assert found["Errors by speaker"] == [
        ["b", "66.7% (2 of 3)", "66.7% (2 of 3)"],
        ["a", "0.0% (0 of 2)", "0.0% (0 of 2)"],
    ]
    assert found["The most confused pairs"] == [
        ["语", "数", "2", "1"],
        ["<", "(nothing)", "0", "1"],
    ]
    assert found["What MMI fixed: 1"] == [["2.wav", "语", "数", "语"]]
    assert found["What MMI broke: 1"] == [["4.wav", "<", "<", "(nothing)"]]


def test_a_large_vocabularys_matrix_keeps_the_words_in_error(tmp_path):
    words = [f"w{n:03}" for n in range(100)]
    rows = said(words, [*words[:99], words[98]], [None] * 100)
    matrix = tables(tmp_path, rows, rows)["Confusion matrices"]
    assert len(matrix) == 2 * 30
    assert matrix[29][-2:] == ["1", ""]


@pytest.mark.parametrize(
    ("ml", "mmi", "verdict"),
    [
        ("bbbb", "abbb", "MMI makes 25% fewer errors than ML: 75.00% against 100.00%. These 4"),
        ("b" * 200, "a" + "b" * 199, "MMI makes 0.5% fewer errors"),
        ("aaaa", "aaab", "MMI makes more errors than ML: 25.00% against 0.00%. These 4"),
        (
            "baaa",
            "aaab",
            "MMI makes as many errors as ML: 25.00%. These 4 recordings show no clear",
        ),
    ],
)
def test_the_verdict_says_which_way_and_how_far(tmp_path, ml, mmi, verdict):
    tables(tmp_path, *(said("a" * len(x), x, "$" * len(x)) for x in (ml, mmi)))
    assert verdict in (tmp_path / "report.html").read_text()
