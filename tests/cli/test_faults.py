"""Killed runs, full disks, failed jobs and sizes past the limits."""

import argparse
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

import hmmtorch as ht
from hmmtorch.cli.main import main
from hmmtorch.data import synthetic_digits
from hmmtorch.distributed import SINGLE_PROCESS
from hmmtorch.training.discriminative.resuming import ResumeState

resource = pytest.importorskip("resource")

RUN = "train", "data.train_speakers=3", "data.test_speakers=1", "experiment=small", "train=mmi"

# Forks once for each file that the run writes, and kills that run in the middle of the writing.
KILLER = """
import os, signal, sys
from pathlib import Path
import torch, torchaudio
torch.set_num_threads(1)
import hmmtorch.cli.experiment
from hmmtorch.cli.main import main

replace = Path.replace
def run(victim, allowed):
    def die(self, target):
        nonlocal allowed
        if victim in str(target) and (allowed := allowed - 1) < 0:
            os.truncate(self, self.stat().st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(self, target)
    Path.replace = die
    main(sys.argv[1:])

for victim, allowed in [("features", 30), (".resume", 2), ("model.safetensors", 0)]:
    if not os.fork():
        run(victim, allowed)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
    assert Path("run/model.safetensors").read_bytes() == b"the last checkpoint"
main(sys.argv[1:])
os.rename("run/model.safetensors", "resumed")
main([*sys.argv[1:-2], "cache=fresh", "hydra.run.dir=calm"])
"""


def test_a_run_that_is_killed_again_and_again_ends_in_the_same_model(tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/model.safetensors").write_bytes(b"the last checkpoint")
    command = [sys.executable, "-c", KILLER, *RUN, "cache=features", "hydra.run.dir=run"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "Resuming after epoch 1." in done.stderr
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "calm/model.safetensors").read_bytes()


def test_a_full_disk_names_the_file_and_keeps_the_last_checkpoint(hmmtorch, tmp_path, monkeypatch):
    # Features that other tests computed in other batches could differ in their last bit.
    first = hmmtorch(*RUN[:-1], f"cache={tmp_path / 'first'}").folder
    before, opened = (first / "model.safetensors").read_bytes(), type(first).open

    def full(path, *args, **options):
        fails = path.suffix == ".partial" and next(room, None) is None
        return opened(type(path)("/dev/full") if fails else path, *args, **options)

    if not os.access("/dev/full", os.W_OK):
        pytest.skip("needs /dev/full")
    with monkeypatch.context() as patch:
        patch.setattr(type(first), "open", full)
        for n_files, named in enumerate([r"run\.json", r"model\.safetensors"]):
            room = iter(range(n_files))  # The disk is full from the start, or fills later.
            with pytest.raises(SystemExit, match=f"No space left on device: .*{named}"):
                hmmtorch(*RUN[:-1], "seed=1", f"cache={tmp_path}", folder=first)
    assert (first / "model.safetensors").read_bytes() == before
    again = hmmtorch(*RUN[:-1], f"cache={tmp_path}").folder
    assert (again / "model.safetensors").read_bytes() == before


def test_a_failed_job_loses_no_other_jobs_results(hmmtorch, tmp_path):
    with pytest.raises(SystemExit, match="n_states must be"):
        hmmtorch("train", "-m", *RUN[1:-1], "model.n_states=2,0,3", folder=tmp_path)
    assert [(tmp_path / f"{n}/metrics.json").exists() for n in range(3)] == [True, False, True]


def test_a_speaker_or_a_recording_on_both_sides_draws_a_warning(hmmtorch, tmp_path):
    utterances = synthetic_digits(train_speakers=1, test_speakers=0).train
    (tmp_path / "copy.wav").write_bytes(utterances[0].path.read_bytes())
    rows = "".join(f"{u.path},{u.label},ann\n" for u in utterances)
    (tmp_path / "train.csv").write_text("path,label,speaker\n" + rows)
    (tmp_path / "test.csv").write_text("path,label,speaker\ncopy.wav,zero,ann\n")
    data = (f"data.{x}={tmp_path}/{x}.csv" for x in ("train", "test"))
    log = (
        hmmtorch("train", "data=manifest", *data, "experiment=small").folder / "train.log"
    ).read_text()
    assert "1 test speakers, such as ann, are also in training" in log
    assert f"1 test recordings are also in training, as {utterances[0].path} is" in log


REFUSALS = """
import resource, sys, torch, hmmtorch as ht
from hmmtorch.data import read_audio
words = [f"w{n}" for n in range(40_000)]
small = lambda: ht.Transcriber(ht.GaussianMixture(2), ht.Lexicon({"a": "a"}))
calls = [
    lambda: read_audio(sys.argv[1]),
    lambda: ht.GaussianMixture(10**9),
    lambda: ht.GaussianMixture(10, 8, 10**5, covariance="full"),
    lambda: ht.Categorical(10, 10**12),
    lambda: ht.Quantized(10, 10**10),
    lambda: ht.HMM(ht.GaussianMixture(10**6)),
    lambda: ht.SemiMarkovHMM(ht.GaussianMixture(3), max_duration=10**10),
    lambda: ht.Recognizer(ht.HMM(ht.GaussianMixture(10)), words),
    lambda: ht.Transcriber(ht.GaussianMixture(3), ht.Lexicon({"a": "a"}), max_active=10**10),
    lambda: ht.fit(small(), [torch.zeros(10**5)], ["a " * 5000]),
]
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + (2 << 30),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
torch.set_num_threads(1)
for call in calls:
    try:
        call()
    except ht.InputError as error:
        print("limit" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_sizes_past_the_limits_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    soundfile.write(tmp_path / "long.flac", np.zeros(99), 16_000)
    content = bytearray((tmp_path / "long.flac").read_bytes())
    content[22:26] = (16_000 * 3600 * 24).to_bytes(4, "big")  # The header's count of samples.
    (tmp_path / "long.flac").write_bytes(content)
    output = subprocess.check_output(
        [sys.executable, "-c", REFUSALS, tmp_path / "long.flac"], text=True
    )
    assert output.split() == ["True"] * 10
    assert ht.HMM(ht.GaussianMixture(1000), "left_to_right").log_prob([[0.0]]).isfinite()


@pytest.mark.parametrize("sweep", [[], ["-m"]])
def test_a_mistake_is_reported_in_our_words_alone(hmmtorch, capsys, sweep):
    with pytest.raises(SystemExit, match="There is no folder none"):
        hmmtorch("train", *sweep, "data=folder", "data.root=none")
    assert "Error executing job" not in "".join(capsys.readouterr())


def test_a_path_may_start_with_a_tilde_and_hold_a_comma(hmmtorch, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(SystemExit, match=f"There is no folder {tmp_path}/a,b"):
        hmmtorch("train", "data=folder", "data.root=~/a,b", folder="~/c,d")
    assert (tmp_path / "c,d" / "run.json").exists()


@pytest.mark.parametrize("command", ["train", "compare"])
def test_a_fault_in_testing_keeps_the_models_and_no_earlier_results(hmmtorch, command, monkeypatch):
    folder = hmmtorch(command, *RUN[1:]).folder
    before = {path: path.read_bytes() for path in folder.rglob("*.safetensors")}
    monkeypatch.setattr("hmmtorch.workflows.training.predict", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        hmmtorch(command, *RUN[1:], "model.n_states=4", folder=folder)
    assert len(before) == 1 + (command == "compare")
    assert all(ht.load(path).emissions.n_states == 4 for path in before)
    assert [*folder.rglob("metrics.json"), *folder.rglob("predictions.csv")] == []


def test_a_resume_file_with_any_damaged_byte_is_not_used(tmp_path, caplog):
    state = ResumeState(tmp_path, "", [], SINGLE_PROCESS)
    state.write({"weights": torch.ones(1000)})
    assert state.read()["weights"].sum() == 1000
    content = (path := next(tmp_path.iterdir())).read_bytes()
    for place in range(0, len(content), 97):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        assert state.read() is None
    assert f"{path} is damaged" in caplog.text


@pytest.mark.parametrize("limit", [1000, 8000])
def test_a_write_past_the_limit_on_size_names_its_file(hmmtorch, tmp_path, limit):
    hmmtorch(*RUN[:-1])  # Whatever is imported or cached is written now.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limits[1]))
    try:
        with pytest.raises(SystemExit) as caught:
            hmmtorch(*RUN[:-1], "hydra.job_logging.root.handlers=[]", folder=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"File too large: '{tmp_path}" in str(caught.value)


def test_commands_start_where_argparse_checks_each_help_text(capsys, monkeypatch):
    """As it does from Python 3.14."""

    def add_argument(parser, *names, real=argparse.ArgumentParser.add_argument, **options):
        parser._check_help(action := real(parser, *names, **options))
        return action

    monkeypatch.setattr(
        argparse.ArgumentParser, "_check_help", lambda _, x: "%" in (x.help or ""), False
    )
    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", add_argument)
    main(["train", "--cfg", "job"])
    assert "n_states" in capsys.readouterr().out


@pytest.mark.parametrize(("given", "spins"), [({}, "10000"), ({"OMP_WAIT_POLICY": "ACTIVE"}, None)])
def test_a_command_shortens_openmps_spinning_unless_the_user_chose(given, spins):
    program = "from hmmtorch.cli.main import *; main(['doctor', '--help']); "
    program = (
        "import atexit, os; atexit.register(lambda: print(os.getenv('GOMP_SPINCOUNT'))); " + program
    )
    others = {x: y for x, y in os.environ.items() if "OMP_" not in x}
    output = subprocess.check_output([sys.executable, "-c", program], env=others | given, text=True)
    assert output.split()[-1] == str(spins)
