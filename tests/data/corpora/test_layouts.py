"""Well-known layouts are recognised, and what is left out is counted."""

import logging
from pathlib import Path

import numpy as np
import pytest
import soundfile

from hmmtorch import InputError
from hmmtorch.data import read_audio, read_folder, read_kaldi, read_phone_corpus

SOUND = np.random.default_rng(0).uniform(-0.5, 0.5, (8000, 2))
GRID = '"ooTextFile" "TextGrid" 0 1 <exists> 1 "IntervalTier" "bo" 0 1 2 0 0.5 "" 0.5 1 "b c"'


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "hmmtorch")


def lay_out(files):
    for name, text in files.items():
        (path := Path("root", name)).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            soundfile.write(path, SOUND, 8000, format="WAV")
        else:
            path.write_text(text, encoding="utf-8")
    return "root"


LAYOUTS = {
    "LibriSpeech": (
        {"7/1/7-1-0.flac": None, "7/1/7-1-1.flac": None, "7/1/7-1.trans.txt": "7-1-0 A B"},
        [("A B", "7", None)],
    ),
    "LJSpeech": (
        {"wavs/a.wav": None, "wavs/b.wav": None, "metadata.csv": 'a|"1|"one\nc|2|two"'},
        [('"one', None, None)],
    ),
    "Montreal Forced Aligner": (
        {"s/1.wav": None, "s/1.lab": "a", "s/2.wav": None, "s/2.TextGrid": GRID, "s/3.wav": None},
        [("a", "s", None), ("b c", "bo", (0.5, 1))],
    ),
    "Speech Commands": (
        dict.fromkeys(["go/x_nohash_0.wav", "go/y_nohash_0.wav", "_background_noise_/a.wav"])
        | {"testing_list.txt": "go/y_nohash_0.wav"},
        [("go", "x", None), ("go", "y", None)],
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_is_known_by_its_contents(caplog, name):
    files, expected = LAYOUTS[name]
    corpus = read_folder(lay_out(files))
    assert [(u.label, u.speaker, u.within) for u in corpus.train + corpus.test] == expected
    assert len(corpus.test) == (name == "Speech Commands")
    assert f"has the layout of {name}" in caplog.text
    assert "Left out 1 of the recordings" in caplog.text


def test_files_of_other_kinds_are_counted(caplog):
    files = {"a/1.m4a": None, "a/2.xyz": None, "a/3.xyz": None, "a/.4.wav": None, "README": ""}
    assert len(read_folder(lay_out(files)).train) == 1
    assert "Left out 2 of the files in root, such as root/a/2.xyz" in caplog.text
    assert "root/a/.4.wav: their names start with a full stop" in caplog.text


@pytest.mark.parametrize(
    ("command", "channel"),
    [
        ("/opt/sph2pipe -f wav -p -c 2 a.wav |", 1),
        ("sph2pipe -c1 -f wav 'a.wav'|", 0),
        ("flac -s -c -d a.wav |", None),
        ("sox a.wav -t wav -r 8k - remix 2 |", 1),
    ],
)
def test_a_conversion_in_wav_scp_is_read_from_the_file_that_it_names(command, channel):
    (utterance,) = read_kaldi(
        lay_out({"a.wav": None, "wav.scp": f"u {command}", "text": "u a"})
    ).train
    expected = SOUND.mean(1) if channel is None else SOUND[:, channel]
    np.testing.assert_allclose(read_audio(utterance.source)[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    "command",
    ["sox a.wav -t wav - speed 0.9 |", "flac -cd a.wav; touch x |", "flac -cd $(touch x) |", "x |"],
)
def test_any_other_command_is_refused(command):
    with pytest.raises(InputError, match="No command is ever run"):
        read_kaldi(lay_out({"a.wav": None, "wav.scp": f"u {command}", "text": "u a"}))
    assert not list(Path().rglob("x"))


@pytest.mark.parametrize(("end", "n_samples"), [("-1.00", 4000), ("1.4", 4000), ("1.6", None)])
def test_a_time_may_pass_the_end_of_the_audio_by_half_a_second(end, n_samples):
    files = {"a.wav": None, "wav.scp": "r a.wav", "text": "u a", "segments": f"u r 0.5 {end}"}
    source = read_kaldi(lay_out(files | {"a.lab": f"0.0 {end.strip('-')} x"})).train[0].source
    if n_samples:
        assert len(read_audio(source)[0]) == n_samples
        assert read_phone_corpus("root").train[0].label == "x"
        return
    with pytest.raises(InputError, match=r"ends at 1\.6"):
        read_audio(source)
    with pytest.raises(InputError, match=r"a\.lab has 'x' up to 1\.6 s"):
        read_phone_corpus("root")
