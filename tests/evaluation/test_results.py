import csv

import pytest
from scipy.stats import binomtest

from hmmtorch.evaluation import ErrorRate, Prediction, mcnemar, write_predictions
from hmmtorch.evaluation.pages import Section
from hmmtorch.evaluation.rejection import after_rejecting
from hmmtorch.evaluation.report import write_report


def rows(outcomes):
    return [Prediction("p", "a" if right else "b", 0.9, "ok", "a") for right in outcomes]


@pytest.mark.parametrize("counts", [(0, 300), (7, 20), (5, 5)])
def test_the_interval_is_scipys_wilson_interval(counts):
    expected = binomtest(*counts).proportion_ci(method="wilson")
    assert ErrorRate(*counts).interval == pytest.approx(expected)


def test_the_interval_of_a_rate_above_one_holds_that_rate():
    low, high = ErrorRate(3, 1).interval
    assert low < 3 < high


def test_mcnemar_counts_only_disagreements():
    baseline = rows([0] * 8 + [1] + [1] * 20 + [0] * 5)
    system = rows([1] * 8 + [0] + [1] * 20 + [0] * 5)
    assert mcnemar(baseline, system) == pytest.approx((8, 1, 2 * (1 + 9) / 2**9))
    assert mcnemar(system, system) == (0, 0, 1)


def test_no_prediction_is_an_error_and_no_label_is_not_counted():
    extra = [Prediction("p", None, None, "silent", "a"), Prediction("p", "a", 0.5, "ok")]
    assert ErrorRate.of(rows([1, 0]) + extra)[:2] == (2, 3)


def test_rejection_takes_what_has_no_prediction_and_then_the_least_supported():
    outcomes = zip("abaab", [0.9, 0.8, 0.2, 0.7, 0.1], [1, -3, 0, 2, 5], strict=True)
    known = [Prediction("p", said, posterior, "ok", "a", z) for said, posterior, z in outcomes]
    known.append(Prediction("p", None, None, "silent", "a"))
    left = [after_rejecting(known, n / 6)[:2] for n in range(4)]
    assert left == [(3, 6), (2, 5), (1, 4), (1, 3)]
    assert after_rejecting(known, 0.7, by_confidence=True)[:2] == (1, 2)


def test_a_spreadsheet_gets_no_formula(tmp_path):
    write_predictions([Prediction("=A1+1", "-1", 0.5, "ok", '@x,"北京"')], tmp_path / "p.csv")
    with (tmp_path / "p.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file))[1] == ["'=A1+1", "-1", "0.500000", "ok", '\'@x,"北京"']


def test_labels_stay_text_in_the_report(tmp_path):
    label = "<script>北京</script>"
    predictions = [
        Prediction("p", label, 1.0, "ok", label),
        Prediction("p", None, None, "empty", label),
    ]
    page = tmp_path / "r.html"
    about = [Section(label, [label], [[label]], note=label)]
    write_report(page, title=label, systems={"ml": predictions}, tests={}, about=about)
    text = page.read_text(encoding="utf-8")
    assert "<script>" not in text
    assert "&lt;script&gt;北京" in text
    assert "50.00%" in text
