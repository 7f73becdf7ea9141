"""The aligner, with a model that is trained on a seventh of AN4."""

import csv

import numpy as np
import pytest
import soundfile

import hmmtorch as ht
from hmmtorch.data import Span, Utterance, find_recordings, read_audio
from hmmtorch.data.formats.text_grid import Tier, read_all_tiers
from hmmtorch.evaluation.alignments import write_text_grid
from hmmtorch.workflows import align, score

RATE = 16000
A, B, C = "cen6-fcaw-b", "cen4-marh-b", "cen7-fjlp-b"  # 1 5 2 3 6, CENTRE, and 3 3 1 0 1 8 8.
SAID = "one five two three six"


@pytest.fixture(scope="module")
def an4(corpora):
    return ht.data.read_an4(corpora / "an4")


@pytest.fixture(scope="module")
def audio(an4):
    return {u.path.stem: read_audio(u.path)[0] for u in an4.test}


def write_manifest(utterances, path):
    lines = (f"{u.path},{u.label},{u.speaker}\n" for u in utterances)
    path.write_text("path,label,speaker\n" + "".join(lines))
    return "data=manifest", f"data.train={path}"


@pytest.fixture(scope="module")
def run(hmmtorch, an4, tmp_path_factory):
    """The lexicon has fillers, and lacks SIXTY, which training guesses."""
    folder = tmp_path_factory.mktemp("corpus")
    lines = [
        x for x in an4.language.lexicon.read_text().splitlines() if x.split()[0].upper() != "SIXTY"
    ]
    (folder / "words.dict").write_text("\n".join([*lines, "[cough] spn", "{pause} SIL"]))
    data = write_manifest(an4.train[::7], folder / "train.csv")
    return hmmtorch(
        "train", "experiment=alignment", *data, f"data.lexicon={folder}/words.dict"
    ).folder


@pytest.fixture(scope="module")
def model(run):
    return ht.load(run / "model.safetensors")


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def aligned(model, tmp_path):
    def run(samples, text, **options):
        soundfile.write(tmp_path / "x.wav", samples, RATE)
        (row,) = align(model, [Utterance(tmp_path / "x.wav", text)], output=tmp_path, **options)
        tiers = {"word": [], "phone": [], "mismatch": []}
        for x in table(tmp_path / "intervals.csv"):
            tiers[x["tier"]].append(
                x | {y: float(x[y] or "nan") for y in ("start", "end", "score")}
            )
        return row, *tiers.values()

    return run


def times(words):
    return np.array([(x["start"], x["end"]) for x in words])


def test_one_command_trains_on_a_corpus_and_aligns_it(run, an4):
    statuses = [row["status"] for row in table(run / "aligned/alignments.csv")]
    assert len(statuses) == len(an4.train[::7]) == len([*run.glob("aligned/by_recording/*/*.srt")])
    assert statuses.count("ok") > 0.97 * len(statuses)
    assert (run / "guessed.dict").read_text().upper().startswith("SIXTY\tS IH K S T IY\n")


def test_a_textgrid_lies_over_its_recording_with_its_tiers_kept(hmmtorch, run, audio, tmp_path):
    (folder := tmp_path / "in").mkdir()
    soundfile.write(folder / "talk.wav", np.concatenate([audio[x] for x in (A, B, C)]), RATE)
    given = [
        Tier("Zoe", [Span("One, five, 2 three SIX!", 0, 2.9), Span("331-0188", 5.1, 8.4)]),
        Tier("bell", [Span('a "ding"', 1.0, 0.0)], points=True),
        Tier("Al <b>", [Span("c e n t r e", 2.9, 5.1)]),
    ]
    write_text_grid(given, 8.4, folder / "talk.TextGrid")
    output = hmmtorch(
        "align", f"checkpoint={run}/model.safetensors", f"input={folder}", "language=en"
    ).folder
    tiers = read_all_tiers(output / "by_recording/talk.TextGrid", None)
    spoken = [x._replace(spans=[y for y in x.spans if y.label]) for x in tiers]
    assert spoken[:3] == given
    assert [x.name for x in tiers[3:]] == [
        f"{x} - {y}" for x in ("Zoe", "Al <b>") for y in ("words", "phones")
    ]
    assert {x.spans[-1].end for x in tiers if not x.points} == {8.4}
    assert [x.label for x in spoken[3].spans] == ["One", "five", "2", "three", "SIX", "331-0188"]
    assert spoken[3].spans[-1].start == pytest.approx(5.5, abs=0.1)
    srt, vtt = ((output / f"by_recording/talk.{x}").read_text() for x in ("srt", "vtt"))
    assert srt.split("\n")[2::4] == ["One, five, 2 three SIX!", "c e n t r e", "331-0188"]
    assert vtt.startswith("WEBVTT\n\n00:00:00.")
    assert "<v Al &lt;b&gt;>c e n t r e" in vtt
    ctm = [line.split() for line in (output / "words.ctm").read_text().lower().splitlines()]
    assert " ".join(x[4] for x in ctm[-7:]) == "three three one oh one eight eight"
    assert float(ctm[-7][2]) == pytest.approx(0.4, abs=0.1)


def test_each_speaker_of_a_call_is_aligned_on_their_own_channel(model, aligned, audio, tmp_path):
    alone = aligned(audio[A], SAID)[0].times.words
    both = np.stack([audio[A], np.resize(audio[B], len(audio[A]))], 1)
    soundfile.write(tmp_path / "call.wav", both, RATE)
    tiers = {"l": [Span(SAID, 0, 2.9)], "r": [Span("c e n t r e", 0, 2.2)]}
    write_text_grid(tiers, 2.9, tmp_path / "call.TextGrid")
    found = {x.utterance.speaker: x for x in align(model, find_recordings(tmp_path / "call.wav"))}
    assert np.array(found["l"].times.words)[:, 1:].astype(float) == pytest.approx(
        np.array(alone)[:, 1:].astype(float), abs=0.01
    )


def test_an_unknown_word_gets_phones_and_is_listed_for_correction(aligned, audio, tmp_path):
    before = times(aligned(audio[A], SAID)[1])
    row, words, phones, _ = aligned(audio[A], "one Fivee two three six")
    assert (row.status, words[1]["label"], words[1]["status"]) == ("ok", "Fivee", "guessed")
    assert times(words) == pytest.approx(before, abs=0.1)
    guess = " ".join(x["label"] for x in phones if x["status"] == "guessed")
    assert (tmp_path / "guessed.dict").read_text() == f"Fivee\t{guess}\n"
    with pytest.raises(ht.InputError, match="would replace"):
        aligned(audio[A], SAID, lexicon=tmp_path / "guessed.dict")
    assert aligned(audio[A], "one Fivee two three six", guess=False)[1][1]["status"] == "unknown"
    assert not (tmp_path / "guessed.dict").exists()


def test_a_lexicon_adds_and_replaces_words_and_its_stress_is_dropped(model, aligned, audio):
    extra = ht.Lexicon({"Zorblat": "F AY1 V", "Six": "S IH1 K"})
    row, words, *_ = aligned(audio[A], "one zorblat two three six", lexicon=extra)
    assert {x["status"] for x in words} == {"ok"}
    assert " ".join(x.label for x in row.times.phones).endswith("F AY V T UW TH R IY S IH K")
    assert "Zorblat" not in model.lexicon.pronunciations
    with pytest.raises(ht.InputError, match=r"'zhu'.* the phone 'ZH'"):
        aligned(audio[A], SAID, lexicon=ht.Lexicon({"zhu": "ZH UW"}))


def test_scoring_takes_a_lexicon_too(model, an4, caplog):
    own = [u for u in an4.test if u.path.stem == A]
    swapped = ht.Lexicon({"six": "F AY V", "five": "S IH K S", "zorblat": "Z"})
    (found,) = score(model, own, lexicon=swapped).predictions
    assert found.predicted.split()[:2] == ["ONE", "SIX"]
    assert "'zorblat', cannot be recognised" in caplog.text


def test_a_language_model_may_have_only_the_added_words(hmmtorch, run, an4, tmp_path):
    (tmp_path / "new.dict").write_text("uno W AH N")
    grams = "-99 <s>\n-1 </s>\n-1 uno\n"
    (tmp_path / "lm").write_text(f"\\data\\\nngram 1=3\n\n\\1-grams:\n{grams}\n\\end\\\n")
    added = f"lexicon={tmp_path}/new.dict", f"language_model={tmp_path}/lm"
    given = f"checkpoint={run}/model.safetensors", f"input={an4.test[0].path}"
    (row,) = table(hmmtorch("score", *given, *added).folder / "predictions.csv")
    assert set(row["predicted"].split()) == {"uno"}


def test_a_transcript_may_be_phones_and_a_wrong_word_scores_lowest(aligned, audio):
    row, words, phones, _ = aligned(audio[A], text := "W AH1 N F AY V T UW TH R IY S IH K S")
    assert [x["label"] for x in words] == text.split()
    assert (row.status, phones[1]["label"]) == ("ok", "AH")
    words = aligned(audio[A], "one eight two three six")[1]
    assert min(words, key=lambda x: x["score"])["label"] == "eight"


def test_fillers_are_garbage_and_silence(aligned, audio):
    row, words, *_ = aligned(np.concatenate([audio[B], audio[A]]), f"[cough] {SAID}")
    assert words[0]["status"] == "unknown"
    assert words[1]["start"] > 2.2
    text = f"{SAID} {{PAUSE}} three three one oh one eight eight"
    row, words, *_ = aligned(np.concatenate([audio[A], audio[C]]), text)
    assert row.status == "ok"
    assert words[5]["end"] - words[5]["start"] > 0.4
    assert (words[4]["end"], words[6]["start"]) == (words[5]["start"], words[5]["end"])


def test_digital_silence_moves_no_word(model, an4, audio, tmp_path):
    utterances, padded = an4.test[::6], []
    for utterance in utterances:
        padded.append(utterance._replace(path=tmp_path / f"{utterance.path.stem}.wav"))
        soundfile.write(padded[-1].path, np.pad(audio[utterance.path.stem], 3 * RATE), RATE)
    for x, y in zip(align(model, utterances), align(model, padded), strict=True):
        moves = np.array([x[1:] for x in y.times.words]) - [x[1:] for x in x.times.words]
        assert abs(moves - 3).max() < 0.2


def test_passages_that_are_cut_or_added_are_marked_and_move_nothing_else(aligned, an4, audio):
    own = [u for u in an4.test if u.path.stem.startswith("cen")][:48]
    samples, texts = np.concatenate([audio[u.path.stem] for u in own]), [u.label for u in own]
    starts = np.cumsum([0, *(len(audio[u.path.stem]) / RATE for u in own)])
    _, before, _, marks = aligned(samples, " ".join(texts))
    assert not marks
    added = "rubout repeat erase help enter stop go " * 8
    row, after, _, marks = aligned(
        samples, " ".join([*texts[:12], *texts[17:32], added, *texts[32:]])
    )
    *cut, extra = marks  # So weak a model also finds the next name's letters within the cut.
    assert (row.status, cut[0]["status"]) == ("poor_fit", "untranscribed")
    assert times(cut).ravel()[[0, -1]] == pytest.approx(starts[[12, 17]], abs=4)
    assert times([extra]) == pytest.approx(starts[[[32, 32]]], abs=1.5)
    assert (extra["status"], extra["label"]) == ("not_spoken", added.strip())
    far = [x for x in before if not starts[12] - 3 < x["start"] < starts[17] + 3]
    assert np.mean(abs(times(after) - times(far)[:, None]).max(2).min(1) < 0.05) > 0.95


def test_a_short_recording_is_aligned_around_its_mismatch_unless_nothing_matches(aligned, audio):
    before = times(aligned(audio[A], SAID)[1])
    row, words, _, marks = aligned(audio[A], f"one five {'rubout ' * 40} two three six")
    assert (row.status, len(marks)) == ("poor_fit", 1)
    assert times(words)[[0, 3, 4]] == pytest.approx(before[[0, 3, 4]], abs=0.1)
    assert aligned(audio[A], "rubout " * 40)[0].status == "no_path"


def test_a_mismatch_is_found_in_the_middle_of_many_words(aligned, an4, audio):
    own = [u for u in an4.test if u.speaker == "fcaw"] * 2
    samples, texts = np.concatenate([audio[u.path.stem] for u in own]), [u.label for u in own]
    samples, texts = samples[: sum(len(audio[u.path.stem]) for u in own[:18])], texts[:18]
    assert len(samples) < 60 * RATE
    _, words, _, marks = aligned(samples, " ".join([*texts[:9], "rubout " * 60, *texts[9:]]))
    assert len(words) >= len(" ".join(texts).split()) - 2 > 80
    assert marks[0]["label"].count("rubout") > 57


def test_speech_with_no_words_and_words_with_no_sound_are_poor_fits(aligned, audio):
    row, words, _, marks = aligned(audio[A], "...")
    assert (row.status, words, marks[0]["status"]) == ("poor_fit", [], "untranscribed")
    assert aligned(np.pad(audio[A][:800], (0, 3 * RATE)), SAID)[0].status != "ok"


def test_a_second_run_leaves_nothing_of_the_first_and_no_input_is_replaced(model, an4, tmp_path):
    align(model, an4.test[:2], output=tmp_path)
    for folder in ("textgrids", "by_recording"):
        (tmp_path / folder / "mine.TextGrid").touch()
    align(model, an4.test[2:3], output=tmp_path)
    assert {x.stem for x in tmp_path.glob("*/*")} == {"mine", an4.test[2].path.stem}
    assert len([*tmp_path.glob("*/mine.*")]) == 2
    with pytest.raises(ht.InputError, match="would replace the input"):
        align(model, [Utterance(tmp_path / "by_recording/x.wav", "one")], output=tmp_path)


def test_letters_serve_as_units_and_too_little_training_is_reported(hmmtorch, an4, tmp_path):
    own = [u._replace(label=f"{u.label.title()}.") for u in an4.train[::100]]
    folder = hmmtorch(
        "train", "experiment=alignment", *write_manifest(own, tmp_path / "x.csv")
    ).folder
    assert {row["status"] for row in table(folder / "aligned/alignments.csv")} == {"undertrained"}
    phones = (x["label"] for x in table(folder / "aligned/intervals.csv") if x["tier"] == "phone")
    assert "".join(phones) == "".join(filter(str.isalpha, "".join(u.label for u in own))).lower()


def test_with_no_checkpoint_align_says_how_to_get_one(hmmtorch, capsys):
    with pytest.raises(SystemExit) as stop:
        hmmtorch("align", "input=x")
    assert "experiment=alignment" in f"{stop.value}{capsys.readouterr().err}"
