"""The commands, on synthetic tones with Festival label files."""

import numpy as np
import pytest
import soundfile
from praatio import textgrid

TONES = {"pau": 0, "aa": 500, "ii": 1100, "s": 1900, "ss": 2800}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root, rng = tmp_path_factory.mktemp("voice"), np.random.default_rng(0)
    for folder in ("wav", "lab"):
        (root / folder).mkdir()
    for n in range(24):
        order = np.cumsum(rng.integers(1, 4, 8)) % 4
        phones, lengths = (
            ["pau", *np.array(list(TONES)[1:])[order], "pau"],
            rng.integers(560, 1000, 10),
        )
        hz = np.repeat([TONES[phone] for phone in phones], lengths)
        samples = 0.3 * np.sin(2 * np.pi * hz.cumsum() / 8000) * (hz > 0)
        soundfile.write(root / f"wav/s{n:02}.wav", samples + rng.normal(0, 0.02, len(hz)), 8000)
        lines = (f"{end} 125 {x}\n" for end, x in zip(lengths.cumsum() / 8000, phones, strict=True))
        (root / f"lab/s{n:02}.lab").write_text("#\n" + "".join(lines))
    return root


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
