import pickle

import kaldi_native_io
import numpy as np
import pytest

import hmmtorch as ht
from hmmtorch.data import FeatureCache, read_arrays, read_kaldi
from hmmtorch.data.formats.arrays import read_array_file
from hmmtorch.features import ReadyFeatures

RNG = np.random.default_rng(0)
LABELS = ["007", "NA"] * 6
SEQUENCES = [
    (np.linspace(-3, 3, 12 + n)[:, None] * (-1) ** n + RNG.normal(size=(12 + n, 2))).astype("f")
    for n in range(12)
]
LENGTHS = list(map(len, SEQUENCES))
SMALL = "model.n_states=3", "model.n_components=1"


def write_archive(folder, writer=kaldi_native_io.FloatMatrixWriter, mode="ark,scp"):
    with writer(f"{mode}:{folder}/raw.ark,{folder}/feats.scp") as archive:
        for n, x in enumerate(SEQUENCES):
            compressed = writer is kaldi_native_io.CompressedMatrixWriter
            archive.write(
                f"u{n}", x, *[kaldi_native_io.CompressionMethod.kTwoByteAuto] * compressed
            )
    (folder / "text").write_text("".join(f"u{n} {x}\n" for n, x in enumerate(LABELS)))


def assert_read_back(utterances, tolerance=0):
    found = FeatureCache(ReadyFeatures(2)).features([u.source for u in utterances])
    assert [u.label for u in utterances] == LABELS
    assert found.lengths == LENGTHS
    np.testing.assert_allclose(
        np.concatenate(list(found)), np.concatenate(SEQUENCES), atol=tolerance
    )


@pytest.mark.parametrize("padded", [False, True])
def test_npz_end_to_end_or_padded(tmp_path, padded):
    rows = [np.pad(x, [(0, 23 - len(x)), (0, 0)], constant_values=np.nan) for x in SEQUENCES]
    frames = np.stack(rows) if padded else np.concatenate(SEQUENCES).astype(">f8")
    np.savez_compressed(tmp_path / "a.npz", X=frames, y=LABELS, lengths=LENGTHS)
    assert_read_back(read_arrays(tmp_path / "a.npz").train)


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "ark,t,scp"}, {"writer": kaldi_native_io.CompressedMatrixWriter}],
    ids=["binary", "text", "compressed"],
)
def test_kaldi_archives(tmp_path, options):
    write_archive(tmp_path, **options)
    assert_read_back(read_kaldi(tmp_path).train, 1e-3)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"data": np.ones((3, 2))}, "no array X"),
        ({"X": np.ones((5, 2)), "lengths": [2, 2], "y": [0, 1]}, "lengths sum to 4, but X has 5"),
        ({"X": np.ones((5, 2)), "y": [0] * 5}, r"y has shape \(5,\), but there are 1 sequences"),
        ({"X": np.ones((2, 5, 2))}, "no array y"),
        ({"X": np.array(SEQUENCES, object), "y": LABELS}, "Python objects"),
    ],
)
def test_a_bad_npz_is_explained(tmp_path, arrays, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ht.InputError, match=rf"a\.npz.*{message}"):
        read_arrays(tmp_path / "a.npz")


def test_a_list_may_rename_and_reorder_an_archives_keys(tmp_path):
    write_archive(tmp_path)
    lines = (tmp_path / "feats.scp").read_text().splitlines()
    (tmp_path / "feats.scp").write_text(f"u0 {lines[11].split()[1]}\nsp-{lines[1]}\nx gone.ark:3\n")
    (tmp_path / "text").write_text("u0 a\nsp-u1 b\nx c\n")
    sources = [u.source for u in read_kaldi(tmp_path).train]
    found = FeatureCache(ReadyFeatures(2)).features(sources, skip_unusable=True)
    assert (found.lengths, found.failures[2].status) == ([LENGTHS[11], LENGTHS[1]], "missing")


def test_an_archive_that_is_cut_off_or_pickled_is_refused(tmp_path):
    write_archive(tmp_path)
    whole = (tmp_path / "raw.ark").read_bytes()
    for content in (whole[:-1], whole[:-90], b"u PKL" + pickle.dumps(SEQUENCES[0])):
        (tmp_path / "raw.ark").write_bytes(content)
        with pytest.raises(ht.InputError, match="cut off, or is not a Kaldi archive"):
            read_array_file(tmp_path / "raw.ark")


def test_the_commands_take_features_in_any_of_these_files(hmmtorch, tmp_path):
    np.savez(tmp_path / "a.npz", X=np.concatenate(SEQUENCES), y=LABELS, lengths=LENGTHS)
    write_archive(tmp_path)
    files = {f"{x}/{n:02}.npy": y for n, (x, y) in enumerate(zip(LABELS, SEQUENCES, strict=True))}
    for name, x in files.items():
        (tmp_path / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / "tree" / name, x)
    assert (
        hmmtorch("train", "data=folder", f"data.root={tmp_path}/tree", *SMALL).metrics["errors"]
        == 0
    )
    run = hmmtorch("train", "data=arrays", f"data.train={tmp_path}/a.npz", *SMALL)
    checkpoint = f"checkpoint={run.folder}/model.safetensors"
    for source in ("a.npz", "tree", "."):
        metrics = hmmtorch("score", checkpoint, f"input={tmp_path / source}").metrics
        assert (metrics["errors"], metrics["total"]) == (0, 12)

    np.save(tmp_path / "wide.npy", np.ones((9, 3)))
    np.save(tmp_path / "nan.npy", np.full((9, 2), np.nan))
    (tmp_path / "a.wav").write_bytes(b"RIFF")
    (tmp_path / "list.csv").write_text("path\nwide.npy\nnan.npy\na.wav\na.npz\ntree/NA/01.npy\n")
    rows = hmmtorch("score", checkpoint, f"input={tmp_path}/list.csv").predictions()
    assert [row["status"] for row in rows] == ["unreadable"] * 4 + ["ok"]
