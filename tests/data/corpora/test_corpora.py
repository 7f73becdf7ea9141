import pytest

from hmmtorch import InputError
from hmmtorch.data import find_recordings, read_folder, read_manifest, synthetic_digits

TEXT = "path,label,speaker\na/1.wav,007,José\nb 2.wav,NA,\n"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(",", ";").encode(),
        TEXT.replace(",", "\t").encode(),
        TEXT.replace(",", " , ").replace("path", "Path").encode(),
        ("My words, 2024\n\n" + TEXT.replace("\n", ",x\n,,\n")).encode(),
        TEXT.replace("/", "\\").encode(),
    ],
)
def test_manifests_read_alike_however_they_were_saved(tmp_path, content):
    (tmp_path / "m.csv").write_bytes(content)
    assert [u[:3] for u in read_manifest(tmp_path / "m.csv")] == [
        (tmp_path / "a" / "1.wav", "007", "José"),
        (tmp_path / "b 2.wav", "NA", None),
    ]


def test_a_code_page_is_named_and_never_guessed(tmp_path):
    (tmp_path / "m.csv").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(InputError, match=r"m\.csv, line 2, is not utf-8"):
        read_manifest(tmp_path / "m.csv")
    assert read_manifest(tmp_path / "m.csv", encoding="cp1252")[0].speaker == "José"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.wav,yes\n", "no header"),
        ("path\na.wav\n", "no column named 'label'"),
        ("path,label\n", "lists no recordings"),
        ("path,label\na.wav,yes\nb.wav,\n", "line 3, has no label"),
        ("path,label\na.wav,yes,please\n", "line 2, has more cells"),
        ('path,label\na.wav,"yes\nb.wav,no\n', "line 2, .* Is it left open"),
        ("path,label,Label\n", "two columns"),
    ],
)
def test_a_bad_manifest_is_explained(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_manifest(tmp_path / "m.csv")


@pytest.fixture
def tree(tmp_path):
    for name in [
        "yes/ann_1.WAV",
        "yes/._ann_1.WAV",
        "yes/.DS_Store",
        "不 是/x/bo_1.flac",
        "notes.md",
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    return tmp_path


def test_folders_give_labels_and_a_pattern_gives_speakers(tree):
    corpus = read_folder(tree, speaker_pattern=r"(\w+)_\d")
    assert [(u.label, u.speaker) for u in corpus.train] == [("yes", "ann"), ("不 是", "bo")]
    (tree / "loose.wav").touch()
    with pytest.raises(InputError, match=r"loose\.wav has no label"):
        read_folder(tree)


def test_inputs_to_score_are_labelled_only_by_the_models_words(tree):
    assert [u.label for u in find_recordings(tree, vocabulary=["yes"])] == ["yes", "不 是"]
    assert [u.label for u in find_recordings(tree, vocabulary=["up"])] == [None, None]
    assert [u.path.name for u in find_recordings(tree / "**" / "*.flac")] == ["bo_1.flac"]
    with pytest.raises(InputError, match="Found no audio"):
        find_recordings(tree / "*.ogg")


def test_synthetic_audio_follows_its_seed_and_tests_on_new_speakers(tmp_path):
    def make(folder, seed):
        return synthetic_digits(
            tmp_path / folder, train_speakers=1, test_speakers=1, takes=1, voice_seed=seed
        )

    first, again, other = (
        c.test[0].path.read_bytes() for c in (make("a", 0), make("b", 0), make("a", 1))
    )
    assert first == again != other
    corpus = make("a", 0)
    assert {u.speaker for u in corpus.train}.isdisjoint(u.speaker for u in corpus.test)


def test_transcripts_are_read_from_beside_their_recordings(tmp_path, caplog):
    texts = {"a/1.TXT": "Hello,\r\nworld", "a/1.x.lab": "1 2", "b/1.lab": "0 9 sil", "b/3.txt": "x"}
    for name in ("a/1.wav", "a/1.x.flac", "b/1.wav", "b/2.wav", *texts):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(texts.get(name, ""), encoding="utf-16")
    found = find_recordings(tmp_path)
    assert [u.label for u in found] == ["Hello, world", "1 2", None, None]
    assert found[0].speaker == found[1].speaker == "a"
    assert "b/1.lab: they hold timed labels" in caplog.text
    assert "b/3.txt, have no recording" in caplog.text
    assert find_recordings(tmp_path / "a/1.wav") == [found[0]._replace(speaker=None)]
