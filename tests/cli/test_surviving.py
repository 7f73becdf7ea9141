"""Sweeps that are stopped, requeued, or spread over GPUs."""

import json
import sqlite3
from types import SimpleNamespace

import pytest
import submitit
import torch
import toy_corpora as toy

from hmmtorch.training.discriminative.resuming import ResumeState

QUICK = "experiment=small", "train.held_out_fraction=0", "train.em.max_iter=2"
# On its first run, a job gets Slurm's signal once it has saved an epoch.
PREEMPTED = """
import os, signal
from pathlib import Path
from hmmtorch.training.discriminative.resuming import ResumeState

def write(self, state, write=ResumeState.write):
    write(self, state)
    if "SUBMITIT_FOLDER" in os.environ and "steps" in state:
        with Path(__file__).with_suffix(".pids").open("a") as file:
            print(os.getpid(), file=file)
        if len(Path(__file__).with_suffix(".pids").read_text().split()) == 2:
            signal.raise_signal(signal.SIGUSR2)

ResumeState.write = write
"""


@pytest.fixture
def data(tmp_path):
    for name, utterances in zip(("train", "test"), toy.digits(), strict=True):
        toy.manifest(tmp_path / f"{name}.csv", utterances)
    return *QUICK, "data=manifest", *(f"data.{x}={tmp_path}/{x}.csv" for x in ("train", "test"))


def test_a_stopped_sweep_goes_on_and_ends_as_one_that_was_not(
    hmmtorch, data, tmp_path, monkeypatch
):
    command, saves = ("train", "-m", *data, "train=mmi", "model.n_states=2,3,4"), []

    def write(self, state, write=ResumeState.write):
        write(self, state)
        saves.append("steps" in state)
        if saves[-1] and sum(saves) == stop:
            raise KeyboardInterrupt

    def summary(folder):
        return (hmmtorch("report", f"input={folder}").folder / "summary.csv").read_text()

    monkeypatch.setattr(ResumeState, "write", write)
    stop = 0
    whole, n_saves = hmmtorch(*command).folder, sum(saves)
    stop, folder = n_saves + n_saves // 2, tmp_path / "sweep"
    with pytest.raises(SystemExit, match="130"):
        hmmtorch(*command, folder=folder)
    assert summary(folder) != summary(whole)
    hmmtorch(*command, folder=folder)
    assert sum(saves) == 2 * n_saves  # No epoch was run twice.
    assert summary(folder) == summary(whole)
    assert len({(x / "1/model.safetensors").read_bytes() for x in (folder, whole)}) == 1

    (folder / "0/metrics.json").unlink()
    hmmtorch(*command, folder=folder)
    assert sum(saves) == 2 * n_saves + n_saves // 3
    (tmp_path / "test.csv").write_text((tmp_path / "test.csv").read_text().replace(",A,", ",B,"))
    assert summary(hmmtorch(*command, folder=folder).folder) != summary(whole)


def test_a_preempted_job_is_requeued_and_resumes(hmmtorch, data, tmp_path, monkeypatch):
    (tmp_path / "preempted.py").write_text(PREEMPTED)
    monkeypatch.setattr(ResumeState, "write", ResumeState.write)  # To undo the plug-in's change.
    options = *data, "train=mmi", "threads=1", f"plugins={tmp_path}/preempted.py"
    run = hmmtorch("train", "-m", "hydra/launcher=submitit_local", *options).folder
    pids = (tmp_path / "preempted.pids").read_text().split()
    assert [pids.count(x) for x in dict.fromkeys(pids)] == [2, 3]  # The start, and four epochs.
    models = (x / "model.safetensors" for x in (run / "0", hmmtorch("train", *options).folder))
    assert len({model.read_bytes() for model in models}) == 1


@pytest.mark.parametrize(
    ("options", "wanted", "requeues"),
    [
        (["device=cuda"], ["--gpus-per-node=1"], 20),
        (["device=cuda", "hydra.launcher.gres=gpu:a100:1"], ["--gres=gpu:a100:1"], 20),
        (["device=cpu", "hydra.launcher.max_num_timeout=0"], [], 0),
    ],
)
def test_slurm_is_asked_for_a_gpu_and_for_requeues(
    hmmtorch, monkeypatch, options, wanted, requeues
):
    def submit(executor, delayed):
        script = executor._make_submission_file_text("", "")
        raise SystemExit(
            [
                x[8:]
                for x in script.splitlines()
                if "gpu" in x and "output" not in x and "error" not in x and x[0] == "#"
            ],
            executor.max_num_timeout,
        )

    monkeypatch.setattr(submitit.SlurmExecutor, "affinity", classmethod(lambda _: 2))
    monkeypatch.setattr(submitit.SlurmExecutor, "_internal_process_submissions", submit)
    with pytest.raises(SystemExit) as stop:
        hmmtorch("train", "-m", "hydra/launcher=submitit_slurm", *options)
    assert stop.value.code == (wanted, requeues)


def test_joblibs_workers_take_the_gpus_in_turn(hmmtorch, monkeypatch):
    workers, taken, current = iter([1, 2, 3, 4, 2]), [], []
    process = SimpleNamespace(
        current_process=lambda: SimpleNamespace(name=f"LokyProcess-{next(workers)}")
    )
    monkeypatch.setattr("hmmtorch.cli.sweeps.multiprocessing", process)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    monkeypatch.setattr("hmmtorch.cli.commands.train.run", lambda x, _: taken.append(x.device))
    hmmtorch("train", "-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=1", "seed=range(5)")
    assert taken == [f"cuda:{x}" for x in current] == [f"cuda:{x}" for x in (0, 1, 2, 0, 1)]


def test_optuna_keeps_its_trials(hmmtorch, data, tmp_path):
    command = "train", "-m", *data, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2"
    command += ("model.variance_floor=interval(0.1,1)",)
    folder = hmmtorch(*command).folder
    records = {x: x.read_bytes() for x in folder.glob("*/run.json")}
    hmmtorch(*command, folder=folder)
    assert {x: x.read_bytes() for x in folder.glob("*/run.json")} == records

    stored = f"hydra.sweeper.storage=sqlite:///{tmp_path}/s.db", "hydra.sweeper.study_name=s"
    for _ in range(2):
        hmmtorch(*command, *stored, folder=tmp_path / "stored")
    values = [
        json.loads(x.read_text())["error_rate"] for x in tmp_path.glob("stored/**/metrics.json")
    ]
    kept = sqlite3.connect(tmp_path / "s.db").execute("SELECT value FROM trial_values").fetchall()
    assert sorted(zip(values, strict=True)) == sorted(kept)
    assert len(kept) == 4
