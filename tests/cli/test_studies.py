"""Comparing saved models, noise, and a sweep's paired report, on synthetic digits."""

import csv
import json
import shutil

import pytest
import toy_corpora as toy

from hmmtorch.data import synthetic_digits

QUICK = "experiment=small", "train.held_out_fraction=0", "train.discriminative.epochs=2"


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def study(hmmtorch, tmp_path_factory):
    root, corpus = (
        tmp_path_factory.mktemp("study"),
        synthetic_digits(train_speakers=4, test_speakers=5, takes=1),
    )
    toy.manifest(root / "train.csv", corpus.train)
    lines = (f"{u.path},{u.label},{u.speaker},{'ab'[n % 2]}\n" for n, u in enumerate(corpus.test))
    toy.write(root / "test.csv", "path,label,speaker,Room\n" + "".join(lines))
    data = "data=manifest", *(f"data.{x}={root}/{x}.csv" for x in ("train", "test"))
    grid = "data.train_fraction=0.25,1", "model.n_states=2,3"
    hmmtorch("compare", "-m", *QUICK, *data, *grid, folder=root / "sweep")
    return root


@pytest.mark.usefixtures("_real_charts")
def test_two_settings_make_one_chart_and_each_comparison_is_paired_by_speaker(hmmtorch, study):
    folder = hmmtorch("report", f"input={study}/sweep").folder
    for number, row in enumerate(rows(folder / "comparisons.csv")):
        metrics = json.loads((study / f"sweep/{number}/metrics.json").read_text())
        paired, (ml, mmi) = metrics["significance"]["mmi"], metrics["systems"].values()
        amount = json.loads((study / f"sweep/{number}/ml/training_size.json").read_text())
        assert amount["recordings"] == 40 * float(row["data.train_fraction"])
        assert paired["difference"] == pytest.approx(mmi["error_rate"] - ml["error_rate"])
        bounds = [float(row[f"difference_{x}_95"]) for x in ("low", "high")]
        assert bounds == pytest.approx(paired["difference_interval_95"], abs=1e-6)
        assert row["interval_over"] == paired["interval_over"] == "speakers"
        assert len(ml["by_speaker"]) == 5
        assert sum(x["errors"] for x in ml["by_column"]["room"].values()) == ml["errors"]
    assert number == 3
    (chart,) = (folder / "report_files").glob("error_rate*.svg")
    for text in ("Recordings of training speech", "10", "40", "States per HMM", "ML", "MMI"):
        assert f">{text}<" in chart.read_text()
    assert chart.with_suffix(".pdf").exists()
    assert (folder / "report_files/ml_beside_mmi.tex").read_text().count(r"\\") == 5
    assert (
        "Over 5 speakers, MMI is clearly better than ML in" in (folder / "report.html").read_text()
    )


def test_saved_models_give_the_comparison_that_training_gave(
    hmmtorch, study, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    for old, new in {"ml": "2024_01", "mmi": "新 (b)"}.items():
        toy.copy(study / f"sweep/0/{old}/model.safetensors", tmp_path / new / "model.safetensors")
    both = "checkpoints=[2024_01/model.safetensors,新 (b)/model.safetensors]"
    run = hmmtorch("compare", both, f"input={study}/test.csv")
    trained = json.loads((study / "sweep/0/metrics.json").read_text())
    assert [*run.metrics["systems"].values()] == [*trained["systems"].values()]
    assert run.metrics["significance"]["新 (b)"]["against"] == "2024_01"
    assert "Paired differences" in (run.folder / "report.html").read_text()
    refusals = {
        (both,): "Add input=",
        (both, "input=x", "model.n_states=3"): "model.n_states has no effect",
        ("checkpoints=[a]", "input=x"): "two or more files",
        ("noise=white", "snr=5"): "noise is for saved models",
    }
    for arguments, message in refusals.items():
        with pytest.raises(SystemExit, match=message):
            hmmtorch("compare", *arguments)
    with pytest.raises(SystemExit, match="holds a training run"):
        hmmtorch("compare", both, f"input={study}/test.csv", folder=tmp_path)


def test_noise_raises_the_error_and_checkpoints_are_paired_in_the_report(hmmtorch, study):
    models = ",".join(f"{study}/sweep/3/{x}/model.safetensors" for x in ("ml", "mmi"))
    options = f"checkpoint={models}", f"input={study}/test.csv", "noise=white", "snr=inf,0"
    runs = hmmtorch("score", "-m", *options).folder
    clean, noisy = (json.loads((runs / f"{n}/metrics.json").read_text())["errors"] for n in "01")
    assert (
        clean == json.loads((study / "sweep/3/ml/metrics.json").read_text())["errors"] < noisy - 5
    )
    compared = rows(hmmtorch("report", f"input={runs}").folder / "comparisons.csv")
    assert [(x["snr"], x["system"][-21:]) for x in compared] == [
        (x, "mmi/model.safetensors") for x in ("inf", "0")
    ]


def test_the_report_follows_links_once_and_lists_jobs_that_never_started(hmmtorch, study, tmp_path):
    shutil.copytree(study / "sweep", tmp_path / "elsewhere", ignore=shutil.ignore_patterns("[12]"))
    (tmp_path / "runs").mkdir()
    for name, target in {"a": "elsewhere", "b": "elsewhere", "loop": "runs"}.items():
        (tmp_path / "runs" / name).symlink_to(tmp_path / target)
    jobs = rows(hmmtorch("report", f"input={tmp_path}/runs").folder / "jobs.csv")
    assert [x["job"] for x in jobs if not x["failure"]] == ["a/0", "a/0", "a/3", "a/3"]
    assert [(x["job"], x["model.n_states"], x["failure"]) for x in jobs if x["failure"]] == [
        ("a/1", "3", "It has not started."),
        ("a/2", "2", "It has not started."),
    ]
