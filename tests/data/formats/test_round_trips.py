"""What another library, or a format's own rules, writes is read back as it was."""

import csv
import itertools
import json
import struct

import pytest
from hypothesis import given, settings, strategies as st
from praatio import textgrid

import hmmtorch as ht
from hmmtorch.data import Corpus, Utterance, read_kaldi, read_manifest, with_phones
from hmmtorch.data.formats.phone_labels import read_phones

WORDS = st.text("aZ0é北ี'-", min_size=1, max_size=4).filter(lambda x: any(map(str.isalpha, x)))
TEXTS = st.text('aé北",;|\\ ', min_size=1, max_size=8).map(str.strip).filter(bool)
TIMES = st.lists(st.integers(0, 9999), min_size=2, max_size=6, unique=True).map(sorted)
few = settings(max_examples=30)


def spans(labels):
    def label(times):
        rows = itertools.pairwise(times)
        return st.tuples(*(st.tuples(labels, st.just(a / 100), st.just(b / 100)) for a, b in rows))

    return TIMES.flatmap(label)


def rounded(rows):
    return tuple((label, round(start, 6), round(end, 6)) for label, start, end in rows)


@pytest.mark.parametrize("form", [",", ";", "\t", "json"])
@few
@given(rows=spans(TEXTS), note=st.text('a",\n'))
def test_manifests(tmp_path_factory, form, rows, note):
    path = tmp_path_factory.mktemp("text") / "a"
    with path.open("w", encoding="utf-8", newline="") as file:
        if form == "json":
            for text, start, end in rows:
                entry = {"audio_filepath": "a.wav", "offset": start, "duration": end - start}
                print(json.dumps(entry | {"text": text, "note": note}), file=file)
        else:
            header = ["path", "label", "start", "end", "note"]
            csv.writer(file, delimiter=form).writerows(
                [header, *(["a.wav", *x, note] for x in rows)]
            )
    assert rounded((u.label, *u.within) for u in read_manifest(path)) == rows


@few
@given(rows=spans(st.text('a" ', min_size=1).map(lambda x: f"{x}a".strip())))
def test_stray_quotes_in_a_table_of_tabs_take_in_no_row(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("text") / "a.tsv"
    lines = (f'{n}.mp3\t{text}"\t{n}\n' for n, (text, _, _) in enumerate(rows))
    path.write_text("path\tsentence\tlabel\n" + "".join(lines))
    assert [u.label for u in read_manifest(path)] == [str(n) for n in range(len(rows))]


@few
@given(rows=spans(WORDS), channel=st.integers(0, 1))
def test_kaldi_folders(tmp_path_factory, rows, channel):
    folder = tmp_path_factory.mktemp("kaldi")
    texts = {
        "wav.scp": "r a.wav",
        "text": "".join(f"{x}{n} {x}\n" for n, (x, _, _) in enumerate(rows)),
        "segments": "".join(f"{x}{n} r {a} {b} {channel}\n" for n, (x, a, b) in enumerate(rows)),
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")
    found = [(u.label, *u.source[1:]) for u in read_kaldi(folder).train]
    assert found == [(*row, channel) for row in rows]


def binary_text_grid(rows):
    def wide(text):
        return b"\xff\xff" + struct.pack(">H", len(text)) + text.encode("utf-16-be")

    head = b"ooBinaryFile\bTextGrid" + struct.pack(">dd?i", 0, 100, True, 1) + b"\fIntervalTier"
    intervals = (struct.pack(">dd", start, end) + wide(text) for text, start, end in rows)
    return head + b"\0\6phones" + struct.pack(">ddi", 0, 100, len(rows)) + b"".join(intervals)


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid", "binary", "chronological"])
@few
@given(rows=spans(st.text('aé北"!=[1<', min_size=1, max_size=5)))
def test_text_grids(tmp_path_factory, form, rows):
    path = tmp_path_factory.mktemp("text") / "a.TextGrid"
    if form == "binary":
        path.write_bytes(binary_text_grid(rows))
    elif form == "chronological":
        lines = ['"Praat chronological TextGrid text file"', "0 100 ! Time domain.", "1"]
        lines += ['"IntervalTier" "phones" 0 100']
        lines += [f'1 {a} {b}\n "{x.replace(chr(34), 2 * chr(34))}"' for x, a, b in rows]
        path.write_text("\n".join(lines), encoding="utf-16")
    else:
        grid = textgrid.Textgrid()
        grid.addTier(textgrid.PointTier("tones", [(1, "H*")], 0, 100))
        grid.addTier(textgrid.IntervalTier("phonation", [(0, 1, "modal")], 0, 100))
        grid.addTier(textgrid.IntervalTier("phones", [(a, b, x) for x, a, b in rows], 0, 100))
        grid.save(str(path), form, includeBlankSpaces=True)
    assert rounded(read_phones(path)) == rows


@pytest.mark.parametrize(
    "states",
    [["{x}"], ["{x} -9.5 WORD"], ["s2 -1.0 {x} -9.5 WORD", "s3 -2.0"], ["{x}[2]", "{x}[4]"]],
)
@few
@given(rows=spans(WORDS))
def test_master_label_files_of_phones_or_states(tmp_path_factory, states, rows):
    path, lines = tmp_path_factory.mktemp("text") / "a.mlf", ["#!MLF!#", '"*/\\303\\251.rec"']
    for x, start, end in rows:
        times = [round(1e7 * (start + (end - start) * n / len(states))) for n in range(3)]
        lines += [f"{times[n]} {times[n + 1]} {y.format(x=x)}" for n, y in enumerate(states)]
    path.write_text("\n".join([*lines, "."]), encoding="utf-8")
    corpus = Corpus("a", [Utterance(path.with_name("e\u0301.wav"), "a")], [])
    assert rounded(with_phones(corpus, path).train[0].phones) == rows


@pytest.mark.parametrize("space", [" ", "  ", "\t", ","])
@few
@given(words=st.dictionaries(WORDS, st.lists(WORDS, min_size=1, max_size=4), min_size=1))
def test_lexicons(tmp_path_factory, space, words):
    path = tmp_path_factory.mktemp("text") / "a"
    path.write_text("".join(f"{x}{space}{' '.join(y)}\n" for x, y in words.items()), "utf-8")
    assert ht.Lexicon.read(path).pronunciations == {x: [tuple(y)] for x, y in words.items()}
