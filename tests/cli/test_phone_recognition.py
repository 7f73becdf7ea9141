"""The commands, on synthetic tones with Festival label files."""

import pytest
from praatio import textgrid
from toy_corpora import tones


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return tones(tmp_path_factory.mktemp("voice"), 24)


@pytest.fixture(scope="module")
def trained(hmmtorch, root):
    return hmmtorch("train", "experiment=diphone_templates", f"data.root={root}", "data.n_test=4")


def test_training_reports_the_papers_rates_without_the_pauses(trained):
    metrics = trained.metrics
    assert metrics["total"] == 4 * 8
    assert (
        metrics["correct_rate"] > 0.9 > 0.1 > metrics["insertion_rate"] + metrics["deletion_rate"]
    )
    assert metrics["with_equivalents"]["errors"] <= metrics["errors"]


def test_the_checkpoint_scores_and_aligns_a_folder_with_labels(hmmtorch, root, trained):
    arguments = f"checkpoint={trained.folder}/model.safetensors", f"input={root}"
    run = hmmtorch("score", *arguments, "beam=inf")
    assert run.metrics["total"] == 24 * 8
    assert run.predictions()[-4:] == trained.predictions()
    grid = hmmtorch("align", *arguments).folder / "textgrids/s23.TextGrid"
    found = textgrid.openTextgrid(str(grid), False, "error").getTier("phones").entries
    truth = [line.split() for line in (root / "lab/s23.lab").read_text().splitlines()[1:]]
    assert [x.label for x in found] == [x[2] for x in truth]
    assert [x.end for x in found] == pytest.approx([float(x[0]) for x in truth], abs=0.035)


def test_the_papers_table_sets_templates_beside_a_mixture_hmm(hmmtorch, root):
    data = "data=festvox_ru", f"data.root={root}", "data.n_test=4"
    run = hmmtorch("reproduce", "paper=ghitza", *data, "only=baselines")
    (table,) = run.metrics["tables"].values()
    assert [row["correct_rate"] > 0.8 for row in table.values()] == [True] * 2
    assert "Inserted" in (run.folder / "tables.md").read_text()
