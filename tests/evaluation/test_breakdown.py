import csv
import re
import shutil
import subprocess

import kaldialign
import pytest

from hmmtorch.decoding import EditRules
from hmmtorch.evaluation import Prediction, breakdown
from hmmtorch.evaluation.charts import Axis, interval_chart
from hmmtorch.evaluation.pages import Section, latex_text, write_page
from hmmtorch.workflows.results import Results

SENTENCES = [
    ("the cat sat", "the cat sat", "ann"),
    ("a {dog / pup} ran (off)", "a dog ran", "b-2_x y"),
    ("go now", "", "ann"),
    ("", "um @", None),
    (";; <b>one</b> two three four", "uh ;; one two tree for", "ann"),
]


def sentence(number, spoken, said, speaker):
    row = Prediction(f"{number}.wav", said, None, "ok", spoken, speaker=speaker)
    row = row._replace(edits=EditRules().edits(spoken, said))
    row.pairs = EditRules().pairs(spoken, said)
    return row


@pytest.fixture
def written(tmp_path):
    results = Results([sentence(n, *x) for n, x in enumerate(SENTENCES)])
    results.write(tmp_path)
    results.write_report(tmp_path, "x")
    return results.metrics


def test_speakers_sum_to_the_whole_and_the_trn_files_give_the_same_counts(written, tmp_path):
    speakers = written["by_speaker"]
    assert list(speakers) == ["(unknown)", "ann", "b-2_x y"]
    assert speakers["(unknown)"] == {"error_rate": None, "errors": 2, "total": 0}
    assert sum(x["errors"] for x in speakers.values()) == written["errors"]
    lines = ((tmp_path / f"{x}.trn").read_text().splitlines() for x in ("ref", "hyp"))
    counts = [
        kaldialign.edit_distance(x.split()[:-1], y.split()[:-1], sclite_mode=True)
        for x, y in zip(*lines, strict=True)
    ]
    kinds = "substitutions", "deletions", "insertions"
    assert [sum(x[kind[:3]] for x in counts) for kind in kinds] == [written[x] for x in kinds]


@pytest.mark.skipif(not shutil.which("sctk"), reason="needs NIST's sclite: apt-get install sctk")
def test_sclite_reads_the_trn_files(written, tmp_path):
    command = [
        "sctk",
        "sclite",
        "-r",
        "ref.trn",
        "-h",
        "hyp.trn",
        "-i",
        "rm",
        "-o",
        "rsum",
        "stdout",
    ]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    names = "sentences", "total", "correct", "substitutions", "deletions", "insertions"
    (line,) = (x for x in output.splitlines() if "Sum" in x)
    assert [*map(int, re.findall(r"\d+", line))][:6] == [written[x] for x in names]
    assert re.search(r"ann\s*\|\s*3 ", output)


@pytest.mark.usefixtures("written")
def test_the_worst_sentences_come_first_with_their_errors_marked(tmp_path):
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r"(\d)\.wav: (\d) wrong", page) == [
        ("4", "4"),
        ("1", "4"),
        ("3", "2"),
        ("2", "2"),
    ]
    assert '<span class="wrong">three<i>tree</i></span>' in page
    assert '<span class="wrong">go<i>***</i></span>' in page
    assert "<span>two<i>two</i></span>" in page
    assert "<b>" not in page
    inserted = (tmp_path / "report_files/the_commonest_insertions.csv").read_text().split()
    assert inserted == ["Recognised,X", "um,1", "'@,1", "uh,1"]


@pytest.mark.parametrize(
    ("speakers", "over"), [("abcd ", "4 speakers"), ("a ", "recordings"), ("ab   ", "recordings")]
)
def test_rows_with_no_speaker_are_not_a_speaker(speakers, over):
    rows = [Prediction("p", "a", 1.0, "ok", "b", speaker=x.strip() or None) for x in speakers]
    assert breakdown.error_rate(rows)[1] == over


def test_a_column_of_many_numbers_is_cut_into_ranges_and_one_of_ids_is_not_a_table():
    rows = [Prediction("p", "ab"[n >= 90], 1.0, "ok", "a") for n in range(120)]
    for n, row in enumerate(rows):
        row.columns = {
            "age": str(n),
            "key": f"k{n}",
            "id": str(n),
            "room": ("hall", "car", "")[n % 3],
        }
    found = breakdown.by_column(rows)
    assert {x: y[:2] for x, y in found.pop("age").items()} == {
        "0 to 29": (0, 30),
        "30 to 59": (0, 30),
        "60 to 89": (0, 30),
        "90 to 119": (30, 30),
    }
    assert {x: [*y] for x, y in found.items()} == {"room": ["(unknown)", "car", "hall"]}


@pytest.mark.usefixtures("_real_charts")
def test_labels_stay_text_in_a_papers_files(tmp_path, caplog):
    label = r"_a$x^$ \input{b} 5% & #~ --"
    assert latex_text(label) == (
        r"\_a\$x\textasciicircum{}\$ \textbackslash{}input\{b\} 5\% \& \#\textasciitilde{} -{}-"
    )
    curves = {
        (x, y): {"1": (0.2, 0.1, 0.3), "2": (0.1, 0, 0.2)} for x in (label, "北") for y in "AB"
    }
    chart = interval_chart(label, Axis(label, {"1": 1, "2": 2}), "y", curves, label)
    section = Section("../T", ["[a]", "n"], [[label, "1"], ["=1+1", "-2"]], [chart])
    write_page(tmp_path / "report.html", title="", sections=[section])
    files = {x.suffix: x for x in (tmp_path / "report_files").iterdir()}
    assert files[".pdf"].read_bytes().startswith(b"%PDF")
    assert "lacks some of its letters" in caplog.text
    assert files[".svg"].read_text().count(">" + label.replace("&", "&amp;") + "<") == 4
    lines = files[".tex"].read_text().splitlines()
    assert lines[:3] == [r"\begin{tabular}{lr}", r"\hline", r"{[}a] & n \\"]
    assert lines[4] == latex_text(label) + r" & 1 \\"
    with files[".csv"].open(newline="") as file:
        assert list(csv.reader(file)) == [["[a]", "n"], [label, "1"], ["'=1+1", "-2"]]


def test_a_latex_table_has_minus_signs_in_numbers_alone():
    from hmmtorch.evaluation.pages import _latex_table

    table = _latex_table(Section("", [], [["a-1", "2024-01", "[-1.5, 2]"]]))
    assert "a-1 & 2024-01 & {[}$-$1.5, 2]" in table


def test_an_interval_that_runs_off_its_chart_ends_in_an_arrowhead(monkeypatch):
    from hmmtorch.evaluation import charts

    monkeypatch.setattr(charts, "_render", lambda axes, *_: axes)
    curves = {("", "mmi"): {"1": (0.1, -3.0, 0.5), "2": (0.1, -0.2, 0.5)}}
    axes = charts.interval_chart("", charts.Axis("n", None), "", curves, signed=True)
    assert [x.get_xydata().tolist() for x in axes.lines if x.get_marker() == 7] == [[[0, -50]]]
