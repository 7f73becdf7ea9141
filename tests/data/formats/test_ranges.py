"""Parts of files, as Kaldi's and NeMo's own readers take them."""

import json
from pathlib import Path

import kaldi_native_io as kaldi
import numpy as np
import pytest
import soundfile

import hmmtorch as ht
from hmmtorch.data import utterance
from hmmtorch.features import ReadyFeatures


def with_range(folder, part):
    with kaldi.FloatMatrixWriter(f"ark,scp:{folder}/f.ark,{folder}/all.scp") as writer:
        for key in "abc":
            writer[key] = np.random.default_rng(ord(key)).random((10, 4), np.float32)
    (folder / "feats.scp").write_text(
        (folder / "all.scp").read_text().splitlines()[1] + f"{part}\n"
    )
    (folder / "text").write_text("b yes\n")
    return ht.data.read_kaldi(folder).train[0].source


@pytest.mark.parametrize(
    "part", ["", "[2:5]", "[0:0]", "[7:12]", "[:]", "[1:3,1:2]", "[:,3:3]", "[2:4,:]"]
)
def test_a_range_in_feats_scp_gives_what_kaldi_reads(tmp_path, part):
    source = with_range(tmp_path, part)
    with kaldi.RandomAccessFloatMatrixReader(f"scp:{tmp_path}/feats.scp") as reader:
        expected = np.array(reader["b"])
    cache = ht.data.FeatureCache(ReadyFeatures(expected.shape[1]), tmp_path / "cache")
    np.testing.assert_array_equal(cache.features([source])[0], expected)


@pytest.mark.parametrize("part", ["[5:2]", "[7:13]", "[10:11]", "[0:1,2:1]", "[0:1,1:4]", "[-1:2]"])
def test_a_range_that_does_not_fit_is_refused(tmp_path, part):
    with pytest.raises(ht.InputError, match=str(tmp_path)):
        ht.data.FeatureCache(ReadyFeatures(4), tmp_path / "cache").features(
            [with_range(tmp_path, part)]
        )


@pytest.mark.parametrize(("duration", "seconds"), [(0.25, 0.25), (0.999, 1), (0, 1), (7, 1)])
def test_nemos_duration_with_no_offset_is_the_start_of_the_file(tmp_path, duration, seconds):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(8000)), 8000)
    (tmp_path / "m.json").write_text(
        json.dumps({"audio_filepath": "a.wav", "duration": duration, "text": "a"})
    )
    (found,) = ht.data.read_manifest(tmp_path / "m.json")
    assert len(ht.data.read_audio(found.source)[0]) == 8000 * seconds


def test_the_excerpts_of_one_file_are_named_without_going_over_the_earlier_names():
    """Going over them would take billions of steps."""
    ids = utterance.unique_ids([ht.data.Utterance(Path("a/b.wav"))] * 60_000)
    assert ids == ["a_b", *(f"a_b_{number}" for number in range(2, 60_001))]
