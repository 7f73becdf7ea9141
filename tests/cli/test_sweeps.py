import csv
import json
import re
import shlex
import statistics
from pathlib import Path

import pytest
import torch
from joblib import cpu_count
from joblib.externals.loky import get_reusable_executor
from omegaconf import OmegaConf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import hmmtorch as ht
from hmmtorch.data import synthetic_digits

SIZE = {"train_speakers": 4, "test_speakers": 2, "takes": 1}
SMALL = ["experiment=small", *(f"data.{key}={value}" for key, value in SIZE.items())]
QUICK = [*SMALL, "train.held_out_fraction=0"]
MANUAL = (Path(__file__).parents[2] / "docs" / "comparing.md").read_text().replace("\\\n", " ")


def example(mark):
    """The manual's command that holds ``mark``, less its folder."""
    (line,) = [x for x in MANUAL.splitlines() if x.startswith("hmmtorch train -m") and mark in x]
    return [x for x in shlex.split(line)[1:] if not x.startswith("hydra.sweep.dir")]


def record(folder):
    return json.loads((folder / "run.json").read_text())


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def sweep(hmmtorch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    grid = "model.n_states=2,0,3", "train=ml,mmi", "seed=0,1", "model.n_components=2"
    with pytest.raises(SystemExit, match="n_states must be"):
        hmmtorch("train", "-m", *QUICK, *grid, "threads=1", folder=folder)
    return folder


def test_a_run_records_its_config_seed_and_versions(sweep):
    found = record(sweep / "11")
    assert (found["status"], found["seed"], found["threads"]) == ("finished", 1, 1)
    assert found["config"]["model"]["n_states"] == 3
    assert found["config"]["train"]["name"] == "mmi"
    assert found["versions"]["torch"] == torch.__version__.split("+")[0]
    assert ht.load(sweep / "11" / "model.safetensors").emissions.n_states == 3
    assert "n_states must be" in record(sweep / "4")["failure"]


def test_the_report_averages_over_seeds_and_lists_the_failures(hmmtorch, sweep, capsys):
    folder = hmmtorch("report", f"input={sweep}").folder
    summary = rows(folder / "summary.csv")
    assert len(summary) == 4
    assert summary == sorted(summary, key=lambda row: float(row["error_rate"]))
    for row in summary:
        jobs = [sweep / job for job in row["jobs"].split("; ")]
        assert {
            (str(x["model"]["n_states"]), x["train"]["name"])
            for x in (record(job)["config"] for job in jobs)
        } == {(row["model.n_states"], row["system"])}
        rates = [json.loads((job / "metrics.json").read_text())["error_rate"] for job in jobs]
        assert float(row["error_rate"]) == pytest.approx(statistics.mean(rates))
        assert row["interval_over"] == "speakers"
        assert float(row["low_95"]) <= min(rates) <= max(rates) <= float(row["high_95"])
    assert [x["job"] for x in rows(folder / "jobs.csv") if x["failure"]] == ["4", "5", "6", "7"]
    page, shown = (folder / "report.html").read_text(), capsys.readouterr().out
    assert "ML beside MMI" in page
    assert page.count('src="data:image') == page.count("src=") == 2
    assert page.count("n_states must be") == shown.count("n_states must be") == 4


def test_the_report_takes_comparisons_and_jobs_that_were_killed_or_damaged(hmmtorch, tmp_path):
    compared = hmmtorch("compare", *QUICK, "tensorboard=true", folder=tmp_path / "0")
    text = (tmp_path / "0" / "run.json").read_text()
    killed = text.replace('"finished"', '"running"').replace("=small", "=<b>")
    for name, content in {"1": killed, "2": text[:99], "10": text, "11": text}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "run.json").write_text(content, encoding="utf-8-sig")
    (tmp_path / "11" / "metrics.json").write_text('{"error_rate": NaN, "interval_95": [0, 1]}')
    (tmp_path / "10" / "metrics.json").write_text("[]")
    for _ in range(2):  # The first report's own record is no job.
        folder = hmmtorch("report", f"input={tmp_path}", folder=tmp_path / "report").folder
    found = {x["system"]: float(x["error_rate"]) for x in rows(folder / "summary.csv")}
    assert found == {name: x["error_rate"] for name, x in compared.metrics["systems"].items()}
    failures = [(x["job"], x["failure"]) for x in rows(folder / "jobs.csv") if x["failure"]]
    assert [job for job, _ in failures] == ["1", "2", "10", "11"]
    assert "is nan" in failures[3][1]
    assert "stopped" in failures[0][1]
    assert "<b>" not in (folder / "report.html").read_text()
    with pytest.raises(SystemExit, match="own report would be lost"):
        hmmtorch("report", f"input={tmp_path}", folder=tmp_path / "0")
    assert record(tmp_path / "0")["command"] == "compare"

    events = EventAccumulator(str(tmp_path / "0" / "tensorboard")).Reload()
    losses = [x.value for x in events.Scalars("mmi/loss")]
    assert (
        f"training loss {losses[4]:.4f}, from {losses[0]:.4f}"
        in (tmp_path / "0" / "compare.log").read_text()
    )
    likelihoods = [x.value for x in events.Scalars("em/log_likelihood_per_frame")]
    assert likelihoods == sorted(likelihoods)


def test_another_sweeps_folder_is_refused(hmmtorch, sweep):
    with pytest.raises(SystemExit, match="holds another sweep"):
        hmmtorch("train", "-m", *QUICK, "model.n_states=6", folder=sweep)


def test_runs_differ_by_their_config_and_ml_stands_beside_any_discriminative_setting(
    sweep, tmp_path
):
    def copy(job, name, rate, change):
        found = record(sweep / job)
        change(found)
        (tmp_path / name).mkdir()
        (tmp_path / name / "run.json").write_text(json.dumps(found))
        metrics = {"error_rate": rate, "interval_95": [0, 1]}
        (tmp_path / name / "metrics.json").write_text(json.dumps(metrics))

    copy("0", "a", 0.4, dict)
    copy("0", "b", 0.5, lambda x: x["config"]["model"].update(max_skip=1))
    copy("2", "c", 0.1, lambda x: x["overrides"].append("train.discriminative.lr=1"))
    found = ht.workflows.report(tmp_path)
    assert found.keys == ["model.max_skip", "train.discriminative.lr"]
    assert [x.folders for x in found.outcomes] == [["c"], ["a"], ["b"]]
    assert found.side_by_side().rows[0][-1] == "75%"


def test_a_bad_value_is_found_before_any_work(hmmtorch, tmp_path, capsys):
    cache = f"cache={tmp_path}/cache"
    with pytest.raises(SystemExit, match="no job was started: tol must be"):
        hmmtorch("train", "-m", cache, "seed=0,1", "train.em.tol=-1", folder=tmp_path / "sweep")
    assert not list(tmp_path.iterdir())
    for mistake in ("model.n_components=0", "features.deltas.order=-1", "data.n_folds=1"):
        with pytest.raises(SystemExit, match="must be an integer"):
            hmmtorch("train", "data=folder", "data.root=nowhere", mistake)
    with pytest.raises(SystemExit, match="needs Gaussian, discrete or semi-continuous"):
        hmmtorch("train", *SMALL, cache, "model=student", "train=ebw")
    assert not list(tmp_path.iterdir())
    assert "Error executing job" not in capsys.readouterr().err


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_parallel_jobs_share_the_cores_and_give_the_same_models(
    hmmtorch, sweep, launcher, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", str(cpu_count()))  # joblib would pass this on.
    chosen = [x for x in example(f"launcher={launcher}") if x.startswith("hydra")]
    grid = "model.n_states=2,3", "model.n_components=2", "train=mmi", "seed=1"
    try:
        run = hmmtorch("train", "-m", *QUICK, *chosen, *grid)
    finally:
        get_reusable_executor().shutdown()
    for job, same in {"0": "3", "1": "11"}.items():
        assert record(run.folder / job)["threads"] == 1
        models = (x / "model.safetensors" for x in (run.folder / job, sweep / same))
        assert len({model.read_bytes() for model in models}) == 1


def test_optuna_gets_the_validation_error_and_never_reads_a_test_file(hmmtorch, tmp_path):
    utterances = synthetic_digits(**SIZE).train
    lines = "".join(f"{u.path},{u.label},{u.speaker}\n" for u in utterances)
    (tmp_path / "train.csv").write_text("path,label,speaker\n" + lines)
    (tmp_path / "test.csv").write_text("path,label,speaker\nabsent.wav,zero,new\n")
    data = ["data=manifest", *(f"data.{x}={tmp_path}/{x}.csv" for x in ("train", "test"))]
    command = [re.sub(r"n_trials=\d+", "n_trials=3", x) for x in example("sweeper=optuna")]
    run = hmmtorch(*command, SMALL[0], *data)
    trials = [json.loads((run.folder / str(n) / "metrics.json").read_text()) for n in range(3)]
    best = OmegaConf.load(run.folder / "optimization_results.yaml").best_value
    assert best == min(x["error_rate"] for x in trials) < 1
    assert all(x["validation"] for x in trials)
    speakers = {str(u.path): u.speaker for u in utterances}
    assert len({speakers[row["path"]] for n in "012" for row in run.predictions(n)}) == 1
    page = (hmmtorch("report", f"input={run.folder}").folder / "report.html").read_text()
    assert "Validation error, lowest first" in page
    refusals = {"data.validation=false": "may not choose on", "data.split=speaker": "untouched"}
    for mistake, message in refusals.items():
        with pytest.raises(SystemExit, match=message):
            hmmtorch(*command, SMALL[0], *data, mistake)
