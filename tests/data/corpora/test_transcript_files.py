"""Transcripts and lexicons in the forms that other tools leave them."""

import bz2
import gzip
import json
import lzma

import av
import numpy as np
import pytest
import soundfile

import hmmtorch as ht
from hmmtorch.data import Span, find_recordings, read_audio, read_folder, read_manifest
from hmmtorch.data.utterance import unique_ids
from hmmtorch.evaluation.alignments import write_text_grid


def lay_out(root, files):
    for name, text in files.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            soundfile.write(path, np.sin(np.arange(24000)) / 2, 8000)
        else:
            path.write_text(text, encoding="utf-8")
    return root


@pytest.mark.parametrize("column", ["text", "sentence", "transcript", "transcription"])
def test_aligning_takes_the_column_that_training_takes(tmp_path, column):
    lay_out(tmp_path, {"x.wav": None, "list.csv": f"path,{column}\nx.wav,good day\n"})
    assert find_recordings(tmp_path / "list.csv")[0].label == "good day"


def test_a_speaker_whose_name_holds_phon_is_a_speaker(tmp_path):
    tiers = {"Headphones": [Span("good day", 0, 1)], "Alphonsine": [Span("hello", 1, 2)]}
    write_text_grid(tiers, 3, lay_out(tmp_path, {"x.wav": None}) / "x.TextGrid")
    assert [u.speaker for u in find_recordings(tmp_path)] == [*tiers]


def test_the_first_half_of_the_tiers_have_the_first_channel(tmp_path):
    channels = np.random.default_rng(0).uniform(-0.5, 0.5, (8000, 2))
    soundfile.write(tmp_path / "x.wav", channels, 8000)
    write_text_grid({x: [Span("hello", 0, 1)] for x in "abcd"}, 1, tmp_path / "x.TextGrid")
    for utterance, channel in zip(find_recordings(tmp_path), [0, 0, 1, 1], strict=True):
        assert read_audio(utterance.source)[0] == pytest.approx(channels[:, channel], abs=1e-4)


@pytest.mark.parametrize(
    "files",
    [
        {"audio/s1/s1_7.wav": None, "text/s1/s1_7.txt": "good day"},
        {"4/9/4_9.wav": None, "4/9/4_9.normalized.txt": "good day", "4/9/4_9.original.txt": "x"},
        {"x.wav": None, "x.lab": "good day", "x.txt": "A note."},
        {
            "x.wav": None,
            "x.srt": "1\n0:0:0,1 --> 0:0:1,0\ngood\n\n2\n0:0:1,0 --> 0:0:2,0\n<i>day</i>",
        },
        {"x.wav": None, "x.vtt": "WEBVTT\n\nNOTE a\n\nq\n00:00.1 --> 00:01.0\n<v Al>good day</v>"},
    ],
)
def test_training_and_aligning_find_the_same_transcript(tmp_path, files):
    lay_out(tmp_path, files)
    assert [u.label for u in (*read_folder(tmp_path).train, *find_recordings(tmp_path))] == [
        "good day"
    ] * 2


def test_no_recording_takes_anothers_transcript_or_an_earlier_result(tmp_path):
    files = {"wav/al/1.wav": None, "wav/jo/1.wav": None, "txt/al/1.txt": "good day"}
    results = {f"out/by_recording/{x}/1.srt": "0 --> 1\na guess" for x in ("al", "jo")}
    lay_out(tmp_path, files | results | {"out/alignments.csv": ""})
    assert [u.label for u in find_recordings(tmp_path)] == ["good day", None]


def test_a_compressed_call_has_two_channels_too(tmp_path):
    frame = av.AudioFrame.from_ndarray(np.ones((2, 8000), np.float32), "fltp", "stereo")
    frame.rate, frame.pts = 8000, 0
    with av.open(tmp_path / "x.m4a", "w") as container:
        stream = container.add_stream("aac", 8000, layout="stereo")
        container.mux([*stream.encode(frame), *stream.encode(None)])
    write_text_grid({x: [Span("hello", 0, 1)] for x in "ab"}, 1, tmp_path / "x.TextGrid")
    assert [u.within[2] for u in find_recordings(tmp_path)] == [0, 1]


@pytest.mark.parametrize("folders", [["e/al", "e/di", "w/jo"], ["al/day", "jo/day"]])
def test_training_and_aligning_agree_on_speakers_and_an_id_names_its_own(tmp_path, folders):
    lay_out(
        tmp_path, {f"{x}/1.{y}": z for x in folders for y, z in (("wav", None), ("txt", "a b"))}
    )
    found = find_recordings(tmp_path)
    assert [u.speaker for u in found] == [u.speaker for u in read_folder(tmp_path).train]
    assert len({u.speaker for u in found}) == len(folders)
    assert "al" in unique_ids(found)[0].split("_")


def test_lhotses_cuts_and_supervisions_are_read(tmp_path):
    recording = {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "x.wav"}]}
    said = {
        "id": "s",
        "recording_id": "r",
        "start": 0.5,
        "duration": 1,
        "text": "hi",
        "speaker": "al",
    }
    cut = {"id": "c", "start": 1, "duration": 2, "supervisions": [said], "recording": recording}
    lay_out(tmp_path, {"x.wav": None})
    for name, entry in {"recordings": recording, "supervisions": said, "cuts": cut}.items():
        (tmp_path / f"{name}.jsonl.gz").write_bytes(gzip.compress(json.dumps(entry).encode()))
    for name, within in {"cuts": (1.5, 2.5), "supervisions": (0.5, 1.5)}.items():
        (found,) = read_manifest(tmp_path / f"{name}.jsonl.gz")
        assert (found.label, found.speaker, found.within) == ("hi", "al", within)
        assert found.path.samefile(tmp_path / "x.wav")


def test_a_plain_conversion_by_ffmpeg_is_read_and_any_other_is_refused(tmp_path):
    command = "u ffmpeg -v 0 -i x.flac {} -f wav pipe:1 |"
    lay_out(tmp_path, {"x.flac": None, "text": "u hi", "wav.scp": command.format("-ac 1")})
    assert find_recordings(tmp_path)[0].path.samefile(tmp_path / "x.flac")
    lay_out(tmp_path, {"wav.scp": command.format("-ss 1")})
    with pytest.raises(ht.InputError, match="No command is ever run"):
        find_recordings(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "on\t1\t0.0\t2\t1.5\tɒ n\nof\tɒ v\nof\t0.5\t0\t0\t0\tə v",
        "on\t0,9\t1,5\tɒ n\nof\t2,5E-01\t0,1\tɒ v\nof\t1\t1\tə v",
        "Word,Source,Phones,Notes\non,me,ɒ n,fine\nof,,ɒ v,ask Al\nof,,ə v,",
        "on;0,9;ɒ n\nof;2,5E-01;ɒ v\nof;0,1;ə v",
        'word,phones\n"on","/ɒn/"\nof,"/ɒv/, /əv/"',
        "on\t/\u02c8ɒn/\nof\t/ɒv/, /əv/",
    ],
)
def test_a_lexicons_other_columns_are_not_phones(tmp_path, text):
    found = ht.Lexicon.read(lay_out(tmp_path, {"words": text}) / "words").pronunciations
    assert found == {"on": [("ɒ", "n")], "of": [("ɒ", "v"), ("ə", "v")]}


def test_a_line_that_lacks_its_slashes_is_named(tmp_path):
    with pytest.raises(ht.InputError, match="line 2, has no /phones/"):
        ht.Lexicon.read(lay_out(tmp_path, {"words": "a /ə/\nan ən\nat /ət/"}) / "words")


ARPA = "\\data\\\nngram 1=5\n\n\\1-grams:\n-99 <s>\n-1 </s>\n-1 <unk>\n-1 YES\n-1 NO\n\n\\end\\\n"


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress])
def test_a_compressed_language_model_in_another_case_is_read_and_refused(tmp_path, compress):
    (tmp_path / "lm").write_bytes(compress(ARPA.encode()))
    lexicon = ht.Lexicon({"yes": "Y", "no": "N", "<unk>": "spn"})
    with pytest.raises(ht.InputError, match="case"):
        ht.Transcriber(ht.GaussianMixture(3, 1, 1), lexicon, ht.LanguageModel.read(tmp_path / "lm"))
