import functools
import hashlib
import http.server
import io
import tarfile
import threading
import zipfile

import numpy as np
import pytest
import soundfile
from filelock import FileLock

from hmmtorch import InputError
from hmmtorch.data import read_an4, read_fsdd, read_mini_librispeech
from hmmtorch.data.corpora import download, fsdd, librispeech, sphinx


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Serves bytes, or a dict of them as an archive. Gives the address and the hash."""
    (site := tmp_path / "site").mkdir()
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def add(name, content):
        (path := site / name).parent.mkdir(exist_ok=True)
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif name.endswith(".zip"):
            with zipfile.ZipFile(path, "w") as archive:
                for member, data in content.items():
                    archive.writestr(member, data)
        else:
            with tarfile.open(path, "w:gz") as archive:
                for member, data in content.items():
                    info = tarfile.TarInfo(member)
                    if data is None:
                        info.type, info.linkname = tarfile.SYMTYPE, str(tmp_path)
                    info.size = len(data or b"")
                    archive.addfile(info, io.BytesIO(data or b""))
        digest = hashlib.md5(path.read_bytes()).hexdigest()
        return f"http://127.0.0.1:{server.server_port}/{name}", f"md5:{digest}"

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=site)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield add
        server.shutdown()


def sound(samples, kind):
    soundfile.write(file := io.BytesIO(), samples, 16_000, "PCM_16", format=kind)
    return file.getvalue()


@pytest.fixture
def fsdd_root(publish, tmp_path, monkeypatch):
    files = {"3_ann_4.wav": b"test", "3_ann_5.wav": b"train"}
    members = {f"repo/recordings/{name}": content for name, content in files.items()}
    listing = b"".join(name.encode() + hashlib.sha256(x).digest() for name, x in files.items())
    monkeypatch.setattr(fsdd, "_URL", publish("fsdd.zip", members | {"repo/README": b""})[0])
    monkeypatch.setattr(fsdd, "_SHA256", hashlib.sha256(listing).hexdigest())
    return tmp_path / "root"


def test_fsdd_is_downloaded_only_when_asked_and_shows_a_bar(fsdd_root, monkeypatch, capsys):
    with pytest.raises(InputError, match=r"data\.download=true"):
        read_fsdd(fsdd_root)
    monkeypatch.setattr(download, "shows_bars", lambda: True)
    corpus = read_fsdd(fsdd_root, download=True)
    assert [(u.path.read_bytes(), *u[1:3]) for u in corpus.test] == [(b"test", "3", "ann")]
    assert len(corpus.train) == 1
    assert [x.name for x in fsdd_root.iterdir()] == ["recordings"]
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "message"), [("_SHA256", "checksum"), ("_URL", "404")])
def test_a_failed_download_keeps_nothing(fsdd_root, monkeypatch, name, message):
    monkeypatch.setattr(fsdd, name, getattr(fsdd, name) + "0")
    with pytest.raises(InputError, match=message):
        read_fsdd(fsdd_root, download=True)
    assert not fsdd_root.exists()


def test_the_pinned_checksum_is_that_of_the_real_fsdd(corpora):
    corpus = read_fsdd(corpora / "fsdd")
    assert (len(corpus.train), len(corpus.test)) == (2700, 300)
    assert fsdd._is_intact(corpora / "fsdd")


def test_the_real_an4_passes_as_wav_but_not_with_one_sample_changed(
    corpora, publish, tmp_path, monkeypatch
):
    root, files = corpora / "an4", {}
    for path in filter(lambda x: x.is_file(), root.rglob("*")):
        name = f"an4-master/{path.relative_to(root)}".replace(".flac", ".wav")
        is_audio = name.endswith(".wav")
        content = soundfile.read(path, dtype="int16")[0] if is_audio else None
        files[name] = sound(content, "WAV") if is_audio else path.read_bytes()
    last = max(files)
    changed = files | {last: files[last][:-1] + bytes([files[last][-1] ^ 1])}
    monkeypatch.setattr(sphinx, "_AN4_URL", publish("an4.zip", changed)[0])
    with pytest.raises(InputError, match="checksum"):
        read_an4(tmp_path / "an4", download=True)
    publish("an4.zip", files)
    corpus = read_an4(tmp_path / "an4", download=True)
    assert (len(corpus.train), len(corpus.test)) == (948, 130)
    assert corpus.language.lexicon.is_file()


def test_mini_librispeech_fetches_just_what_is_missing(publish, tmp_path, monkeypatch):
    def part(name, speaker):
        stem = f"LibriSpeech/{name}/{speaker}/1/{speaker}-1"
        files = {f"{stem}-0.flac": sound(np.zeros(99), "FLAC"), "LibriSpeech/README.TXT": b""}
        return files | {f"{stem}.trans.txt": f"{speaker}-1-0 A WORD\n".encode()}

    contents = part("train-clean-5", 7), part("dev-clean-2", 8), b"A AH0\n", b"a model"
    served = {x: publish(x, y) for x, y in zip(librispeech._FILES, contents, strict=True)}
    monkeypatch.setattr(librispeech, "_SITE", next(iter(served.values()))[0].split("/31/")[0])
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path))
    with pytest.raises(InputError, match="MD5 hash of downloaded file"):
        read_mini_librispeech(download=True)
    with pytest.raises(InputError, match="no train-clean-5"):
        read_mini_librispeech()
    monkeypatch.setattr(librispeech, "_FILES", {x: digest for x, (_, digest) in served.items()})
    corpus = read_mini_librispeech(download=True)
    assert [u[1:3] for u in corpus.train + corpus.test] == [("A WORD", "7"), ("A WORD", "8")]
    corpus.language.lexicon.write_text("mine")
    corpus.language.language_model.unlink()
    language = read_mini_librispeech(download=True).language
    assert [x.read_text() for x in language[:2]] == ["mine", "a model"]


@pytest.mark.parametrize(
    ("name", "member", "content"),
    [
        ("a.zip", "top/../../../escaped", b"x"),
        ("a.tar.gz", "top/..\\..\\escaped", b"x"),
        ("a.tar.gz", "{folder}/escaped", b"x"),
        ("a.tar.gz", "top/link", None),
    ],
)
def test_an_archive_writes_nothing_outside_its_folder(publish, tmp_path, name, member, content):
    url, digest = publish(name, {"top/good": b"x", member.format(folder=tmp_path): content})
    with pytest.raises(InputError, match=r"outside its folder|not a plain file"):
        download.fetch(url, digest, tmp_path / "root", ["good"])
    assert [x.name for x in tmp_path.iterdir()] == ["site"]


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
def test_an_archive_that_is_cut_off_names_its_address(publish, tmp_path, name):
    publish(name, {"top/good": np.random.default_rng(0).bytes(9999)})
    url, _ = publish(name, (tmp_path / "site" / name).read_bytes()[:5000])
    with pytest.raises(InputError, match=name):
        download.fetch(url, None, tmp_path / "root", ["good"])


def test_what_a_killed_download_left_is_removed_but_not_that_of_one_that_runs(fsdd_root):
    for name in (".download-killed", ".download-running"):
        (fsdd_root / name).mkdir(parents=True)
        (fsdd_root / name / "part").touch()
    with FileLock(fsdd_root / ".download-running/.lock"):
        read_fsdd(fsdd_root, download=True)
    assert sorted(x.name for x in fsdd_root.iterdir()) == [".download-running", "recordings"]


def test_an4_is_pinned_to_a_commit():
    assert sphinx._AN4_URL.endswith("/b567d132f43304e70a2b2eca6077f22255311812.zip")
