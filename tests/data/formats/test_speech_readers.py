from pathlib import Path

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from hmmtorch import InputError
from hmmtorch.data import (
    Corpus,
    FeatureCache,
    Span,
    Utterance,
    read_an4,
    read_audio,
    read_kaldi,
    read_phone_corpus,
    split_corpus,
    with_phones,
)
from hmmtorch.data.formats.phone_labels import read_phones
from hmmtorch.data.splits import hold_out
from hmmtorch.data.utterance import unique_ids
from hmmtorch.evaluation.alignments import write_ctm, write_text_grid
from hmmtorch.features import MFCC, FrontEnd

NOISE = np.random.default_rng(0).uniform(-0.5, 0.5, 8000).astype(np.float32)
PHONES = (Span("pau", 0.0, 0.25), Span("ʃ", 0.25, 0.5), Span("007", 0.5, 1.0))


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        else:
            soundfile.write(folder / name, content, 8000, "FLOAT")


def test_a_kaldi_folder_with_segments(tmp_path):
    files = {
        "audio/one two.wav": NOISE,
        "data/train/wav.scp": "r audio/one two.wav\n",
        "data/train/segments": "u1 r 0.25 0.5\nu2 r 0.5 -1\nu3 r 7 8\n",
        "data/train/text": "u2\nu1  hello   world\nu3 late\n",
        "data/train/utt2spk": "u1 ann\n",
        "data/train/spk2gender": "ann f\n",
    }
    write(tmp_path, files)
    first, second, third = read_kaldi(tmp_path / "data/train").train
    assert (first.name, first.label, first.speaker, first.sex) == ("u1", "hello world", "ann", "f")
    assert (second.label, second.speaker) == ("", None)
    assert read_audio(first.source)[0].tolist() == NOISE[2000:4000].tolist()
    front_end = FrontEnd(MFCC(), sample_rate=8000)
    sources = [first.source, second.source, third.source, first.path]
    features = FeatureCache(front_end).features(sources, skip_unusable=True)
    assert features[1].equal(front_end.extract([NOISE[4000:]], 8000)[0])
    assert features.lengths == [23, 48, 98]
    assert features.failures[2].status == "empty"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"wav.scp": "u touch ran |\n"}, "No command is ever run"),
        ({"wav.scp": "u a.wav\nu b.wav\n"}, "line 2, lists u again"),
        ({"text": "u a\nv b\n"}, "has v, which has no audio"),
        ({"text": ""}, "no transcript of u"),
        ({"segments": "u u 2 1\n"}, "does not end after"),
    ],
)
def test_a_bad_kaldi_folder_is_explained(tmp_path, monkeypatch, files, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, {"wav.scp": "u a.wav\n", "text": "u a\n"} | files)
    with pytest.raises(InputError, match=message):
        read_kaldi(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_an4(corpora):
    _, train, test, language, _ = read_an4(corpora / "an4")
    assert (len(train), len(test), sum(len(u.label.split()) for u in test)) == (948, 130, 773)
    assert (train[3].label, train[3].speaker, train[3].sex) == ("U M N Y H SIX", "fash", "f")
    assert all(path.is_file() for path in (*language[:2], test[-1].path))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("festival.lab", "separator ;\nnfields 1\n#\n0.25 125 pau\n 0.5\t125 ʃ\n1.0 125 007\n"),
        ("htk.lab", "0 2500000 pau -31.5\r\n2500000 5000000 ʃ\r\n5000000 10000000 007\r\n"),
        ("seconds.lab", "0 0.25 pau\n0.25 0.5 ʃ\n\n0.5 1 007\n"),
        ("TIMIT.PHN", "0 4000 pau\n4000 8000 ʃ\n8000 16000 007\n"),
    ],
)
def test_every_label_format_gives_the_same_phones(tmp_path, name, text):
    write(tmp_path, {name: text})
    assert read_phones(tmp_path / name) == PHONES


@pytest.mark.parametrize("form", ["short_textgrid", "long_textgrid"])
def test_a_text_grid_in_utf_16(tmp_path, form):
    grid, path = textgrid.Textgrid(), tmp_path / "a.TextGrid"
    grid.addTier(textgrid.IntervalTier("words", [(0, 1, "x")], 0, 1))
    grid.addTier(textgrid.IntervalTier("Phones", [(a, b, x) for x, a, b in PHONES], 0, 1))
    grid.save(str(path), form, True)
    path.write_bytes(path.read_text(encoding="utf-8").encode("utf-16"))
    assert read_phones(path) == PHONES


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.lab", "#\n0.5 1 a\n0.2 1 b\n", "line 3, has 'b' out of order"),
        ("a.lab", "hello big world\n", "'hello', which is not a time"),
        ("a.phn", "", "has no phones"),
        ("a.TextGrid", "hello", "not a readable TextGrid"),
    ],
)
def test_a_bad_label_file_is_explained(tmp_path, name, text, message):
    write(tmp_path, {name: text})
    with pytest.raises(InputError, match=message):
        read_phones(tmp_path / name)


@pytest.mark.parametrize("source", ["phones.ctm", "."])
def test_written_alignments_come_back_as_a_corpuss_phones(tmp_path, source):
    spans = (Span('"a"', 0.125, 0.25), Span("ʃ", 0.5, 0.75))
    write_ctm({"x_a": spans}, tmp_path / "phones.ctm")
    write_text_grid({"words": [], "phones": spans}, 1.0, tmp_path / "x_a.TextGrid")
    corpus = Corpus("", [Utterance(Path("x/a.wav")), Utterance(Path("y/a.wav"))], [])
    assert [u.phones for u in with_phones(corpus, tmp_path / source).train] == [spans, None]


def test_a_festival_voice_with_other_versions_and_a_text_grid(tmp_path):
    labels = {"lab/a.lab": "#\n1 1 x\n", "prompt-lab/a.lab": "#\n1 1 y\n"}
    write(tmp_path, labels | dict.fromkeys(["orig/a.wav", "wav/a.wav", "wav/b.wav"], NOISE))
    write_text_grid({"phones": PHONES[1:2]}, 1.0, tmp_path / "wav/b.TextGrid")
    found = read_phone_corpus(tmp_path, pauses=["sil"]).train
    assert [u[:3] for u in found] == [
        (tmp_path / "wav/a.wav", "x", None),
        (tmp_path / "wav/b.wav", "sil ʃ sil", None),
    ]


def test_a_label_file_serves_its_own_recording_and_is_cut_to_an_excerpt(tmp_path):
    write(tmp_path, {"lab/s1/a.lab": "0 0.25 x\n0.25 1.0 y\n"})
    train = [Utterance(tmp_path / f"{x}/a.wav", within=(0.5, 0.75)) for x in ("s0", "s1")]
    marked = with_phones(Corpus("", train, []), tmp_path / "lab").train
    assert [u.phones for u in marked] == [None, (("y", 0, 0.25),)]


def test_speakers_who_share_stems_keep_their_own_labels(tmp_path):
    audio = dict.fromkeys(["a/wav/x.wav", "b/wav/x.wav", "c/wav/x.wav"], NOISE)
    write(tmp_path, audio | {f"{x}/lab/x.lab": f"0 1.0 {x}\n1.0 1.0 sp\n" for x in "bc"})
    _, train, test, *_ = read_phone_corpus(tmp_path, tmp_path / "c", pauses=["sp"])
    assert [u.label for u in train + test] == ["b", "c"]


def test_ids_are_distinct_file_names():
    paths = ["a/x.wav", "b/x.wav", "c/b/x.wav", "y z.wav"]
    utterances = [*(Utterance(Path(x), name=x) for x in paths), Utterance(Path("r"), name="../u.1")]
    assert unique_ids(utterances) == ["a_x", "b_x", "c_b_x", "y_z", ".._u.1"]


def test_sentences_can_be_split_although_none_repeats():
    utterances = [Utterance(Path(f"{n}"), f"say {n}", f"s{n % 5}") for n in range(20)]
    assert len(split_corpus(Corpus("", utterances, []))[0].test) == 4
    assert len({utterances[n].speaker for n in hold_out(utterances, 0.2, 0)}) == 1
