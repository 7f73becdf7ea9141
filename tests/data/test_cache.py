import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from torch.testing import assert_close

from hmmtorch import InputError
from hmmtorch.data import FeatureCache, cache, read_audio, synthetic_digits
from hmmtorch.features import MFCC, FrontEnd


@pytest.fixture
def paths(tmp_path):
    corpus = synthetic_digits(tmp_path / "audio", train_speakers=1, test_speakers=0, takes=1)
    return [utterance.path for utterance in corpus.train]


def front_end(**options):
    return FrontEnd(MFCC(**options), sample_rate=8000)


def direct(paths, **options):
    return front_end(**options).extract([read_audio(path)[0] for path in paths], 8000)


def entries(folder):
    return [path for path in folder.rglob("[!.]*") if path.is_file()]


def test_the_key_is_the_content_and_the_settings(paths, tmp_path, monkeypatch):
    expected = direct(paths)
    FeatureCache(front_end(), tmp_path / "c").features(paths)
    other = FeatureCache(front_end(hop_ms=20), tmp_path / "c").features(paths)
    assert_close(list(other), direct(paths, hop_ms=20))

    shutil.copy(paths[1], paths[0])
    monkeypatch.setattr(FrontEnd, "extract", None)  # Everything must now be found.
    found = FeatureCache(front_end(), tmp_path / "c").features(paths)
    assert_close(list(found), [expected[1], *expected[1:]])


def test_damaged_entries_are_rebuilt(paths, tmp_path):
    store = FeatureCache(front_end(), tmp_path / "c")
    store.features(paths)
    first, second, third, *_ = entries(tmp_path / "c")
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:-4])
    third.write_bytes(third.read_bytes()[:-4] + b"\0\0\0\0")
    assert_close(list(store.features(paths)), direct(paths))


def test_the_least_recently_used_entries_make_room(paths, tmp_path, monkeypatch):
    def use(some):
        return FeatureCache(front_end(), tmp_path / "c").features(some)

    stored = [item.stored for item in use(paths[:9])._items]
    (own := stored[0].with_name("notes.txt")).write_text("Not an entry.")
    for age, path in enumerate([own, *stored]):
        os.utime(path, (age, age))
    limit = sum(path.stat().st_size for path in stored)
    monkeypatch.setenv("HMMTORCH_CACHE_GB", str(limit / 1e9))
    use(paths[:1])
    use(paths[9:])
    kept = [path.exists() for path in stored]
    assert (kept[0], kept[1], kept[-1], own.exists()) == (True, False, True, True)
    assert kept[1:] == sorted(kept[1:])
    assert sum(path.stat().st_size for path in entries(tmp_path / "c")) <= limit


def test_features_that_another_job_evicts_are_computed_again(paths, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_RESIDENT_BYTES", 0)
    found = FeatureCache(front_end(), tmp_path / "c").features(paths)
    shutil.rmtree(tmp_path / "c")
    assert_close(list(found), direct(paths))


def test_a_size_limit_must_be_a_number(monkeypatch):
    monkeypatch.setenv("HMMTORCH_CACHE_GB", "5 GB")
    with pytest.raises(InputError, match="HMMTORCH_CACHE_GB must be a number"):
        FeatureCache(front_end())


def test_jobs_can_fill_one_cache_at_once(paths, tmp_path):
    def job(_):
        return list(FeatureCache(front_end(), tmp_path / "c").features(paths))

    with ThreadPoolExecutor(4) as pool:
        assert_close(list(pool.map(job, range(4))), [direct(paths)] * 4)
    assert len(entries(tmp_path / "c")) == len(paths)


@pytest.mark.parametrize("writable", [True, False])
def test_features_beyond_the_memory_budget_are_still_served(paths, tmp_path, monkeypatch, writable):
    monkeypatch.setattr(cache, "_RESIDENT_BYTES", 10_000)
    folder = tmp_path / "c" if writable else paths[0] / "under a file"
    features = FeatureCache(front_end(), folder).features(paths)
    assert sum(item.resident is not None for item in features._items) < 4
    assert_close(list(features), direct(paths))
    assert features.lengths == [len(x) for x in direct(paths)]


def test_a_bad_file_is_named_or_passed_over(paths, tmp_path):
    paths[3].write_text("not audio")
    store = FeatureCache(front_end(), tmp_path / "c")
    with pytest.raises(InputError, match="three"):
        store.features(paths)
    features = store.features(paths, skip_unusable=True)
    assert (len(features), list(features.failures)) == (9, [3])
