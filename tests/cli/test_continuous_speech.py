"""The commands, on sentences joined from synthetic digits."""

import csv
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from toy_encoders import saved_encoder

from hmmtorch import load
from hmmtorch.data import read_audio, read_manifest, synthetic_digits
from hmmtorch.workflows.rescoring import decoding

QUICK = "model.n_components=1", "train.em.max_iter=1", "train.em.initialization.flat_iter=6"
LEXICON = "one w ah n\nsix s ih k s\nfour f ao r\nfour(2) f ao\nunheard n ao\n"


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    """train.csv and test.csv, a Kaldi folder of the test set, and when its words' files start."""
    folder, rng, joins = tmp_path_factory.mktemp("sentences"), np.random.default_rng(0), {}
    digits = synthetic_digits(train_speakers=5, test_speakers=0, takes=4).train
    digits = [u for u in digits if u.label in ("one", "four", "six")]
    rows = []
    for n in range(50):
        own = [u for u in digits if u.speaker == f"speaker0{n % 5}"]
        chosen = [own[index] for index in rng.integers(len(own), size=rng.integers(3, 6))]
        parts = [read_audio(u.path)[0] for u in chosen]
        soundfile.write(folder / f"u{n}.wav", np.concatenate(parts), 8000)
        joins[f"u{n}"] = np.cumsum([0, *map(len, parts)]) / 8000
        rows.append(f"u{n}.wav,{' '.join(u.label for u in chosen)},{chosen[0].speaker}\n")
    for name, part in {"train": rows[:40], "test": rows[40:]}.items():
        (folder / f"{name}.csv").write_text("path,label,speaker\n" + "".join(part))
    (folder / "lexicon.txt").write_text(LEXICON)
    (folder / "wav.scp").write_text("".join(f"u{n} u{n}.wav\n" for n in range(40, 50)))
    (folder / "text").write_text("".join(f"u{n} {rows[n].split(',')[1]}\n" for n in range(40, 50)))
    (folder / "utt2spk").write_text("".join(f"u{n} {rows[n].split(',')[2]}" for n in range(40, 50)))
    return folder, joins


def data(folder):
    return "data=manifest", f"data.train={folder}/train.csv", f"data.test={folder}/test.csv"


@pytest.fixture(scope="module")
def compared(hmmtorch, corpus):
    lexicon = f"data.lexicon={corpus[0]}/lexicon.txt"
    return hmmtorch(
        "compare", *data(corpus[0]), lexicon, *QUICK[:2], "train.discriminative.epochs=1"
    )


def test_sentences_are_noticed_and_compared_by_word_errors(compared):
    for metrics in compared.metrics["systems"].values():
        assert metrics["error_rate"] < 0.1 < 30 <= metrics["total"]
        assert metrics["errors"] == sum(
            metrics[x] for x in ("substitutions", "deletions", "insertions")
        )
    assert "Substitutions" in (compared.folder / "report.html").read_text()
    assert "UnitModels" in (compared.folder / ".hydra/config.yaml").read_text()


def test_with_no_lexicon_words_are_the_units(hmmtorch, corpus):
    options = "experiment=continuous", "train.choose_weights=false", "adapt=true"
    metrics = hmmtorch("train", *data(corpus[0]), *options, *QUICK).metrics
    assert max(metrics["error_rate"], metrics["adapted"]["error_rate"]) < 0.1


def test_a_checkpoint_transcribes_a_kaldi_folder(hmmtorch, corpus, compared):
    arguments = f"checkpoint={compared.folder}/mmi/model.safetensors", f"input={corpus[0]}"
    run = hmmtorch("score", *arguments)
    assert run.metrics == compared.metrics["systems"]["mmi"]
    assert run.predictions()[0]["path"] == "u40"
    assert hmmtorch("score", *arguments, "insertion_penalty=1e5").metrics["correct"] == 0


def test_n_best_lists_and_other_weights_come_from_one_search(hmmtorch, corpus, compared):
    arguments = f"checkpoint={compared.folder}/ml/model.safetensors", f"input={corpus[0]}/test.csv"
    arguments += "noise=white", "snr=10", "beam=inf"
    run = hmmtorch(
        "score", *arguments, "lm_weight=[25,20]", "insertion_penalty=-40,5,50", "n_best=999"
    )
    with (run.folder / "n_best.csv").open() as file:
        entries = list(csv.DictReader(file))
    lists = [[x for x in entries if x["path"] == row["path"]] for row in run.predictions()]
    assert [x[0]["text"] for x in lists] == [x["predicted"] for x in run.predictions()]
    found = {}
    for weights in run.metrics["rescored"]:
        weight, penalty = weights["lm_weight"], weights["insertion_penalty"]
        found[weight, penalty] = [x["predicted"] for x in run.predictions(weights["folder"])]
        for own, said in zip(lists, found[weight, penalty], strict=True):
            parts = [(x["acoustic"], x["language"], len(x["text"].split())) for x in own]
            assert said == own[(np.array(parts, float) @ [1, weight, -penalty]).argmax()]["text"]
    fresh = hmmtorch("score", *arguments, "lm_weight=25", "insertion_penalty=50").predictions()
    assert [x["predicted"] for x in fresh] == found[25, 50] != found[20, -40]
    model = load(arguments[0].partition("=")[2])
    for entry in entries[::7]:  # Each word with two pronunciations has half of its probability.
        words = entry["text"].split()
        expected = model.language_model.log_prob(entry["text"]) - words.count("four") * np.log(2)
        assert float(entry["language"]) == pytest.approx(expected, abs=1e-3)
    summary = (hmmtorch("report", f"input={run.folder}").folder / "summary.csv").read_text()
    assert summary.startswith("lm_weight,insertion_penalty,")
    assert len(summary.splitlines()) == 7


def test_a_lower_weight_keeps_the_beam_and_the_model_is_left_as_it_was(compared):
    model = load(compared.folder / "ml/model.safetensors")
    model.max_active, own = 100, model.lm_weight
    with decoding(model, own / 2, None, None):
        assert (model.lm_weight, model.beam_search().pruning.beam) == (own / 2, 12 * own)
    assert (model.lm_weight, model.beam) == (own, None)


def test_a_word_outside_the_lexicon_names_its_recording(hmmtorch, corpus, tmp_path):
    (tmp_path / "lexicon").write_text(LEXICON.replace("six", "sax"))
    with pytest.raises(SystemExit, match=r"u\d+\.wav has the word 'six', which is not in the lex"):
        hmmtorch(
            "train", *data(corpus[0]), "experiment=continuous", f"data.lexicon={tmp_path}/lexicon"
        )


def test_alignments_put_each_word_where_it_was_joined(hmmtorch, corpus, compared):
    folder, joins = corpus
    extra = "u0.wav,\nu1.wav,one eleven\nabsent.wav,one\n"
    (folder / "align.csv").write_text((folder / "test.csv").read_text() + extra)
    checkpoint = f"checkpoint={compared.folder}/ml/model.safetensors"
    run = hmmtorch("align", checkpoint, f"input={folder}/align.csv").folder
    with (run / "alignments.csv").open() as file:
        statuses = [row["status"] for row in csv.DictReader(file)]
    assert statuses == ["ok"] * 10 + ["recognised", "unknown_label", "missing"]
    lines = [line.split() for line in (run / "words.ctm").read_text().splitlines()]
    for key, *words in map(str.split, (folder / "text").read_text().splitlines()):
        grid = textgrid.openTextgrid(str(run / "textgrids" / f"{key}.TextGrid"), False, "error")
        assert grid.tierNames == ("words", "phones", "states")
        found = grid.getTier("words").entries
        assert [x.label for x in found] == [x[4] for x in lines if x[0] == key] == words
        middles = [(x.start + x.end) / 2 for x in found]
        assert np.searchsorted(joins[key], middles).tolist() == list(range(1, len(words) + 1))
        assert [float(x[2]) for x in lines if x[0] == key] == pytest.approx(
            [x.start for x in found], abs=1e-3
        )
    if shutil.which("sctk"):
        command = [
            "sctk",
            "sclite",
            "-r",
            "words.ctm",
            "ctm",
            "-h",
            "words.ctm",
            "ctm",
            "-o",
            "rsum",
        ]
        output = subprocess.check_output([*command, "stdout"], cwd=run, text=True)
        assert re.search(rf"Sum\s*\|\s*11\s+{len(lines)}\s*\|\s*{len(lines)} ", output)


def test_an_isolated_word_is_aligned_within_its_untrimmed_recording(hmmtorch, tmp_path):
    options = (
        "data.train_speakers=3",
        "data.test_speakers=1",
        "experiment=small",
        "model.silence=true",
    )
    model = hmmtorch("train", *options).folder / "model.safetensors"
    samples = read_audio(synthetic_digits(train_speakers=1, test_speakers=0).train[4].path)[0]
    starts = []
    for name, delay in {"a": 0, "b": 8000}.items():
        soundfile.write(tmp_path / f"{name}.wav", np.pad(samples, (delay, 0)), 8000)
        run = hmmtorch("align", f"checkpoint={model}", f"input={tmp_path}/{name}.wav").folder
        states = [line.split() for line in (run / "states.ctm").read_text().splitlines()]
        assert [x[4] for x in states] == [f"one_{n}" for n in range(1, 6)]
        starts.append(float(states[2][2]))
    assert starts[1] - starts[0] == pytest.approx(1.0, abs=0.05)


def test_letters_and_their_phonemes_are_cut_from_a_corpus_laid_out_like_an4(
    hmmtorch, corpus, tmp_path
):
    def spelled(text):
        return text.replace("one", "A").replace("six", "B").replace("four", "WORD")

    (tmp_path / "etc").mkdir()
    (tmp_path / "wav").mkdir()
    (tmp_path / "etc/an4.dic").write_text(spelled(LEXICON))
    for part, speaker in {"train": "fa", "test": "mb"}.items():
        (tmp_path / "wav" / speaker).symlink_to(corpus[0])
        rows = [x.split(",") for x in (corpus[0] / f"{part}.csv").read_text().splitlines()[1:]]
        (tmp_path / f"etc/an4_{part}.fileids").write_text(
            "".join(f"{speaker}/{x[0][:-4]}\n" for x in rows)
        )
        lines = [f"<s> {spelled(text)} </s> ({name[:-4]})\n" for name, text, _ in rows]
        (tmp_path / f"etc/an4_{part}.transcription").write_text("".join(lines))
    options = "features.analysis.high_hz=null", "model.n_codes=10", "train.em.max_iter=2"
    run = hmmtorch("train", "experiment=phoneme_codebook", f"data.root={tmp_path}", *options)
    letters = [x for line in lines for x in line.split() if x in ("A", "B")]
    assert [row["label"] for row in run.predictions()] == letters
    assert run.metrics["error_rate"] < 0.1
    assert load(run.folder / "model.safetensors").emissions.codebooks[0].fixed.sum() == len(
        {"w", "ah", "n", "s", "ih", "k"}
    )


def test_the_pretrained_experiment_takes_sentences_and_aligns(hmmtorch, corpus, tmp_path):
    folder, joins = corpus
    encoder = f"features.encoder={saved_encoder('wav2vec2', tmp_path)}"
    sizes = "features.n_outputs=4", "features.analysis.n_coefficients=12"
    run = hmmtorch("train", "experiment=pretrained", encoder, *data(folder), *sizes, *QUICK)
    checkpoint = run.folder / "model.safetensors"
    assert load(checkpoint).front_end.feature_kinds.count("encoder") == 4
    aligned = hmmtorch("align", f"checkpoint={checkpoint}", f"input={folder}/test.csv").folder
    rows = [x.split() for x in (aligned / "words.ctm").read_text().splitlines() if "u40" in x]
    middles = [float(row[2]) + float(row[3]) / 2 for row in rows]
    assert np.searchsorted(joins["u40"], middles).tolist() == list(range(1, len(joins["u40"])))


@pytest.mark.parametrize("transcribed", [True, False])
def test_a_folder_is_of_sentences_only_if_it_has_transcripts(
    hmmtorch, corpus, tmp_path, transcribed
):
    for u in read_manifest(corpus[0] / "train.csv")[:6]:
        (folder := tmp_path / (u.speaker if transcribed else u.label)).mkdir(exist_ok=True)
        shutil.copy(u.path, folder)
        if transcribed:
            (folder / f"{u.path.stem}.txt").write_text(u.label)
    run = hmmtorch("train", "data=folder", f"data.root={tmp_path}", "data.split=given", *QUICK[:2])
    assert load(run.folder / "model.safetensors").continuous == transcribed
