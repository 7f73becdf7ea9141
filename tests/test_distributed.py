import csv
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from hmmtorch.data import synthetic_digits


def torchrun(folder, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port"
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    done = subprocess.run(
        [sys.executable, *launcher.split(), str(port), *map(str, arguments)],
        cwd=folder,
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_processes_give_the_same_em_model_and_mmi_gradients(tmp_path):
    torchrun(tmp_path, Path(__file__).with_name("two_processes.py"))


def predictions(folder):
    with (folder / "predictions.csv").open() as file:
        rows = list(csv.DictReader(file))
    return [(row["path"], row["predicted"]) for row in rows], [float(r["confidence"]) for r in rows]


def test_train_and_score_under_torchrun_predict_as_one_process_does(tmp_path):
    size = {"train_speakers": 3, "test_speakers": 1, "takes": 1}
    train = ["train", "experiment=small", *(f"data.{key}={value}" for key, value in size.items())]
    output = torchrun(tmp_path, "-m", "hmmtorch", *train, "device=cpu", "cache=features")
    (run,) = tmp_path.glob("outputs/*/*")
    assert output.count("Model:") == 1
    alone = [sys.executable, "-m", "hmmtorch", *train, "device=cpu", "hydra.run.dir=alone"]
    subprocess.run(alone, cwd=tmp_path, check=True, capture_output=True)
    labels, confidences = predictions(tmp_path / "alone")
    assert predictions(run) == (labels, pytest.approx(confidences, abs=1e-3))

    nine = [u.path for u in synthetic_digits(**size).test[:9]]
    (tmp_path / "nine.csv").write_text("\n".join(["path", *map(str, nine)]))
    score = "score", f"checkpoint={run}/model.safetensors", "input=nine.csv", "hydra.run.dir=scored"
    torchrun(tmp_path, "-m", "hmmtorch", *score, "device=cpu")
    assert predictions(tmp_path / "scored") == (
        labels[:9],
        pytest.approx(confidences[:9], abs=1e-3),
    )
