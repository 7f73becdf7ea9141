"""experiment=large_vocabulary and experiment=hybrid, on a few minutes of speech."""

import csv

import numpy as np
import pytest
import soundfile

from hmmtorch.data import read_audio, read_manifest


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def words_of(path):
    return [line.split() for line in path.read_text().splitlines()]


@pytest.fixture(scope="module")
def speech(corpora, tmp_path_factory):
    """Six minutes of one reader, and a lexicon of all but one of the words that are said."""
    root, folder = corpora / "librispeech", tmp_path_factory.mktemp("librispeech")
    own = read_manifest(root / "train.csv")[:32]
    said = {word for u in own for word in u.label.split()} - {"ADMIRATION"}
    lines = (root / "lexicon.dict").read_text().splitlines(keepends=True)
    (folder / "lexicon").write_text("".join(x for x in lines if x.split()[0].split("(")[0] in said))
    for name, part in {"train": own[:28], "test": own[28:]}.items():
        rows = (f"{u.path},{u.label},{u.speaker}\n" for u in part)
        (folder / f"{name}.csv").write_text("path,label,speaker\n" + "".join(rows))
    return folder, own


@pytest.fixture(scope="module")
def compared(hmmtorch, corpora, speech):
    data = (f"data.{x}={speech[0]}/{x}.csv" for x in ("train", "test"))
    options = f"data.lexicon={speech[0]}/lexicon", "train.discriminative.epochs=1"
    language = f"data.language_model={corpora}/librispeech/lm.arpa.gz"
    return hmmtorch(
        "compare", "experiment=large_vocabulary", "data=manifest", *data, *options, language
    )


def test_ml_and_mmi_recognise_new_sentences(compared):
    for metrics in compared.metrics["systems"].values():
        assert metrics["error_rate"] < 0.4
    assert "<audio" in (compared.folder / "report.html").read_text()
    unknown = {x["word"]: x for x in rows_of(compared.folder / "unknown_words.csv")}
    assert unknown["ADMIRATION"]["example"].endswith("1088-134315-0000.opus")


def test_networks_learn_from_those_gaussians_and_are_compared(hmmtorch, speech, compared):
    data = "data=manifest", *(f"data.{x}={speech[0]}/{x}.csv" for x in ("train", "test"))
    small = "model.network.width=128", "model.network.depth=2", "train.hybrid.n_units=60"
    quick = "train.hybrid.epochs=8", "train.hybrid.batch_frames=2400", "train.hybrid.lr=0.01"
    start = f"init={compared.folder}/ml/model.safetensors"
    run = hmmtorch("compare", "experiment=hybrid", *data, *small, *quick, start)
    systems = run.metrics["systems"]
    assert list(systems) == ["ml", "ce", "mmi"]
    assert systems["ml"] == compared.metrics["systems"]["ml"]
    assert systems["mmi"]["error_rate"] < 0.4
    assert systems["mmi"]["errors"] < systems["ce"]["errors"] < 0.7 * systems["ce"]["total"]
    assert run.metrics["significance"]["mmi"]["against_previous"]["against"] == "ce"
    assert "FactoredTDNN" in (run.folder / "report.html").read_text()
    inputs = f"checkpoint={run.folder}/mmi/model.safetensors", f"input={speech[0]}/test.csv"
    assert hmmtorch("score", *inputs).metrics == systems["mmi"]


def test_a_checkpoint_gives_word_times_and_confidences(hmmtorch, speech, compared):
    inputs = f"checkpoint={compared.folder}/ml/model.safetensors", f"input={speech[0]}/test.csv"
    run = hmmtorch("score", *inputs)
    assert run.metrics == compared.metrics["systems"]["ml"]
    timed = words_of(run.folder / "words.ctm")
    assert [x[4] for x in timed] == " ".join(x["predicted"] for x in run.predictions()).split()
    assert 0.7 < np.mean([float(x[5]) for x in timed]) < 1
    assert hmmtorch("score", *inputs, "max_active=2").metrics["error_rate"] > 0.5


def test_a_folder_is_aligned_and_a_wrong_transcript_is_marked(hmmtorch, speech, compared, tmp_path):
    first, second, third, _ = speech[1][28:]
    audio = [read_audio(u.path)[0] for u in (first, second)]
    cases = {
        "plain": (audio[0], first.label),
        "prose": (audio[0], '"' + first.label.capitalize().replace(" ", ",\n", 1) + '!"'),
        "joined": (np.concatenate(audio), f"{first.label} {second.label}"),
        "wrong": (audio[0], " ".join(third.label.split()[: len(first.label.split())])),
    }
    for name, (samples, text) in cases.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, 16000)
        (tmp_path / f"{name}.txt").write_text(text)
    checkpoint = f"checkpoint={compared.folder}/ml/model.safetensors"
    run = hmmtorch("align", checkpoint, f"input={tmp_path}")
    statuses = {row["id"]: row["status"] for row in rows_of(run.folder / "alignments.csv")}
    assert statuses == dict.fromkeys(cases, "ok") | {"wrong": "poor_fit"}
    spans = {x: [y[2:] for y in words_of(run.folder / "words.ctm") if y[0] == x] for x in cases}
    assert str(spans["prose"]).upper() == str(spans["plain"])  # An unknown word keeps its case.
    pairs = zip(spans["plain"], spans["joined"], strict=False)
    assert np.median([abs(float(x[0]) - float(y[0])) for x, y in pairs]) <= 0.011
