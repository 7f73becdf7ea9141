"""However a text file was saved, every reader gives the same result or names the cause."""

import contextlib
import re

import pytest
from hypothesis import given, settings, strategies as st

import hmmtorch as ht
from hmmtorch.data import Corpus, Utterance, read_folder, read_manifest
from hmmtorch.data.formats.kaldi import read_kaldi_folder
from hmmtorch.data.formats.phone_labels import read_phones, with_phones
from hmmtorch.data.formats.segments import read_segments

pytestmark = pytest.mark.filterwarnings("ignore:.* declares")

LABELS = ["007", "NA", "no", "null", "1e3", "café"]


def kaldi(path, encoding):
    path.with_name("wav.scp").write_text("".join(f"u{n} a\\b.wav\n" for n in range(len(LABELS))))
    return [u.label for u in read_kaldi_folder(path.parent, encoding=encoding)]


def phones_in(path, encoding=None):
    corpus = Corpus("a", [Utterance(path.with_name("a.wav"), "a")], [])
    return with_phones(corpus, path, encoding=encoding).train[0].phones


def lines(pattern):
    return "".join(pattern.format(n=n, x=x, end=n + 1) + "\n" for n, x in enumerate(LABELS))


# A file's name, its text, and what gets the labels out of it.
READERS = {
    "a.csv": (
        "path,label\n" + lines("{n}.wav,{x}"),
        lambda path, encoding: [u.label for u in read_manifest(path, encoding=encoding)],
    ),
    "text": (lines("u{n} {x}"), kaldi),
    "a.dic": (
        lines("{x} A B"),
        lambda path, encoding: list(ht.Lexicon.read(path, encoding=encoding).pronunciations),
    ),
    "a.arpa": (
        "\\data\\\nngram 1=6\n\\1-grams:\n" + lines("-{end} {x}") + "\\end\\\n",
        lambda path, encoding: sorted(
            (model := ht.LanguageModel.read(path, encoding=encoding)).words,
            key=lambda word: -model.unigrams[word],
        ),
    ),
    "a.lab": (
        "#\n" + lines("{end}.0 125 {x}"),
        lambda path, encoding: [x.label for x in read_phones(path, encoding=encoding)],
    ),
    "a.phn": (
        lines("{n} {end} {x}"),
        lambda path, encoding: [x.label for x in read_phones(path, encoding=encoding)],
    ),
    "a.jsonl": (
        lines('{{"audio_filepath": "{n}.wav", "text": "{x}"}}'),
        lambda path, encoding: [u.label for u in read_manifest(path, encoding=encoding)],
    ),
    "a.TextGrid": (
        '"ooTextFile"\n"TextGrid"\n0 6 <exists> 1\n"IntervalTier" "phones" 0 6 6\n'
        + lines('{n} {end} "{x}"'),
        lambda path, encoding: [x.label for x in read_phones(path, encoding=encoding)],
    ),
    "a.mlf": (
        '#!MLF!#\n"*/a.rec"\n' + lines("{n} {end} {x} -1.5") + ".\n",
        lambda path, encoding: [x.label for x in phones_in(path, encoding)],
    ),
    "a.ctm": (
        lines("a 1 {n} 1 {x}"),
        lambda path, encoding: [x.label for x in phones_in(path, encoding)],
    ),
}


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=25)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", "gbk"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", " \n", "\n\n"]),
    space=st.sampled_from([" ", "\t", "   "]),
    last=st.booleans(),
)
def test_labels_stay_as_typed_however_the_file_was_saved(
    tmp_path_factory, name, encoding, ending, space, last
):
    (text, read), path = READERS[name], tmp_path_factory.mktemp("text") / name
    text = text.replace(" ", space).replace("\n", ending)
    path.write_bytes((text if last else text.rstrip()).encode(encoding))
    legacy = not encoding.startswith("utf")
    if legacy:
        with pytest.raises(ht.InputError, match=r"line \d+, is not utf-8 text"):
            read(path, None)
    assert read(path, encoding if legacy else None) == LABELS


@pytest.mark.parametrize("name", [*READERS, "segments.csv"])
@settings(max_examples=60)
@given(
    place=st.floats(0, 1),
    gone=st.integers(0, 9),
    junk=st.sampled_from(
        ["", '"', "\n", " ", ",", "#", "-", "nan", "inf", "\\", "\0", "²", "9" * 400]
    ),
)
def test_a_slip_in_a_file_is_never_a_traceback(tmp_path_factory, name, place, gone, junk):
    segments = "path,start\na.wav,0.1\n", lambda path, _: read_segments(path)
    (text, read), path = READERS.get(name, segments), tmp_path_factory.mktemp("text") / name
    index = int(place * len(text))
    path.write_text(text[:index] + junk + text[index + gone :], encoding="utf-8")
    with contextlib.suppress(ht.InputError):
        assert read(path, None)


@pytest.mark.parametrize("name", READERS)
@settings(max_examples=60)
@given(data=st.data())
def test_any_bytes_give_a_result_or_an_input_error(tmp_path_factory, name, data):
    (text, read), path = READERS[name], tmp_path_factory.mktemp("text") / name
    starts = [text.encode()[:n] for n in (0, 9, 40, 70)] + [b"\x1f\x8b", b"ooBinaryFile\bTextGrid"]
    tokens = st.sampled_from(re.findall(rb"\w+|\W", text.encode())) | st.binary(max_size=4)
    rest = b"".join(data.draw(st.lists(tokens, max_size=40)))
    path.write_bytes(data.draw(st.sampled_from(starts)) + rest)
    with contextlib.suppress(ht.InputError):
        assert isinstance(read(path, None), list)


def test_a_folder_as_a_mac_and_a_camera_leave_it(tmp_path):
    names = [
        "ja nein/a b.WAV",
        "ja nein/._a b.WAV",
        "北京/.DS_Store",
        "北京/Привет.Flac",
        "007/x.wav",
    ]
    for name in (".DS_Store", "__MACOSX/007/._x.wav", *names):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert [u.label for u in read_folder(tmp_path).train] == ["007", "ja nein", "北京"]
