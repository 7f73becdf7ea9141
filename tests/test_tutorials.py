"""Each tutorial runs as it is written, and what its text says of the results is true."""

import gzip
import json
import os
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import hmmtorch as ht

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def tutorial(name):
        names = runpy.run_path(str(script := TUTORIALS / f"{name}.py"))
        for picture in re.findall(r'savefig\("(.*?)"', script.read_text(encoding="utf-8")):
            assert Path(picture).is_file()
            assert (TUTORIALS / picture).is_file()
        return names

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    yield tutorial
    plt.close("all")


@pytest.fixture
def _downloaded(corpora):
    """All of FSDD, and AN4 with a fifth of its training sentences, for speed."""
    cache = Path(os.environ["HMMTORCH_CACHE"])
    (cache / "fsdd").symlink_to(corpora / "fsdd")
    (cache / "an4/etc").mkdir(parents=True)
    (cache / "an4/wav").symlink_to(corpora / "an4/wav")
    for path in (corpora / "an4/etc").iterdir():
        kept = path.read_text().splitlines(keepends=True)[:: 5 if "train" in path.name else 1]
        (cache / "an4/etc" / path.name).write_text("".join(kept))
    yield
    (cache / "fsdd").unlink()
    shutil.rmtree(cache / "an4")


def test_every_tutorial_has_a_test():
    assert {f"test_{x.stem}" for x in TUTORIALS.glob("*.py")} <= {*globals()}


@pytest.mark.usefixtures("_downloaded")
def test_digits(run):
    run("digits")
    metrics = json.loads(Path("digits/metrics.json").read_text())
    ml, mmi = (x["errors"] for x in metrics["systems"].values())
    assert 0.6 < mmi / ml < 0.75
    assert metrics["significance"]["mmi"]["p_value"] < 0.01


@pytest.mark.usefixtures("_downloaded")
def test_alignment(run):
    said = run("alignment")["utterance"].label.split()
    assert Path("aligned/alignments.csv").read_text().count(",ok") == 3
    if not shutil.which("praat"):
        pytest.skip("the tutorial ran, but opening its TextGrid needs praat")
    script = 'Read from file: "aligned/textgrids/take2.TextGrid"\nList: "no", 2, "yes", "no"'
    Path("open.praat").write_text(script)
    listed = subprocess.check_output(["praat", "--run", "open.praat"], text=True)
    assert re.findall(r"\twords\t(\S+)", listed) == said


def test_regimes(run):
    names = run("regimes")
    years, volatile = names["years"], names["volatile"].numpy()
    assert names["hmm"].n_states == 2
    assert volatile[(years > 1985) & (years < 2007)].mean() < 0.25
    assert volatile[-1] > 0.8


def test_tagging(run, corpora):
    for part in ("dev", "test"):
        text = gzip.decompress((corpora / "ewt" / f"{part}.tsv.gz").read_bytes()).decode()
        conllu = re.sub(r"^(?=.)", "1\t", text, flags=re.MULTILINE)
        Path(f"en_ewt-ud-{part}.conllu").write_text(conllu, encoding="utf-8")
    names = run("tagging")
    assert 0.86 < names["accuracy"] < 0.9
    assert names["names"][names["best"]][1] == "VERB"
    unseen = [not names["counts"][x] for sentence in names["test_words"] for x in sentence]
    assert np.mean(unseen) == pytest.approx(0.2, abs=0.03)


@pytest.mark.usefixtures("_downloaded")
def test_mmi_loss(tmp_path, monkeypatch):
    """With a few epochs, and a narrow network. The manual has the figures of the whole run."""
    monkeypatch.chdir(tmp_path)
    text = (TUTORIALS / "mmi_loss.py").read_text(encoding="utf-8")
    text = re.sub(r"width: int = \d+", "width=64", re.sub(r"EPOCHS = \d+", "EPOCHS = 20", text))
    exec(text, names := {})
    assert names["error_rates"]["mmi"] < min(0.5, names["error_rates"]["ctc"])
    network = names["Network"](names["criterion"].n_outputs)
    frames = names["test_frames"][:3]
    assert ht.load("mmi.safetensors", network=network).predict(frames) == names["model"].predict(
        frames
    )


def test_layer(run):
    assert run("layer")["accuracy"] > 0.6
