"""However a recording was saved, it gives the clean file's features, or a message that says why."""

import io
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly
from torch.testing import assert_close

from hmmtorch import dtw_distances
from hmmtorch.data import FeatureCache, read_audio
from hmmtorch.data.corpora import formants
from hmmtorch.data.formats.audio import AudioError, decode, duration_of
from hmmtorch.features import LPC, MFCC, Deltas, Endpointer, FrontEnd, Pitch, framing, front_end

VOICE = formants.Voice(pitch_hz=120, tract=1.0, rate=1.0, snr_db=20, tilt=0.5)
WORD, OTHER = (
    formants.synthesize(x.split(), VOICE, np.random.default_rng(0))
    for x in ("s eh v ah n", "f ao r")
)
WORD = 0.8 * WORD / np.abs(WORD).max()
FRONT_END = FrontEnd(MFCC(), sample_rate=8000, endpointer=Endpointer())


def saved(samples=WORD, rate=8000, form="WAV", subtype=None):
    soundfile.write(content := io.BytesIO(), samples, rate, subtype, format=form)
    return content.getvalue()


def streamed(size):
    content, length = saved(), size.to_bytes(4, "little")
    return content[:4] + length + content[8:40] + length + content[44:]


FORMS = {
    **{
        f"{x} Hz": saved(resample_poly(WORD, x // 25, 320), x) for x in (11025, 16000, 44100, 96000)
    },
    **{
        x: saved(subtype=x)
        for x in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")
    },
    **{x: saved(form=x) for x in ("FLAC", "OGG", "MP3", "NIST", "AIFF", "WAVEX", "RF64")},
    **{f"streamed with the length {x:#x}": streamed(x) for x in (0, 0x7FFFF000, 0xFFFFFFFF)},
    "streamed FLAC": (FLAC := saved(form="FLAC"))[:22] + bytes(4) + FLAC[26:],
    "no length of data": saved()[:40] + bytes(4) + saved()[44:],
    "the header counted as data": streamed(len(saved())),
    "an odd rate": saved(resample_poly(WORD, 441, 80), 44_101),
    "stereo": saved(np.stack([WORD, 0.5 * WORD], 1)),
    "a dead channel": saved(np.stack([0 * WORD, WORD], 1)),
    "channels of opposite sign": saved(np.stack([WORD, -WORD], 1)),
    "stereo SPHERE": saved(np.stack([WORD, WORD], 1), form="NIST"),
    "an offset": saved(0.5 * WORD + 0.4),
    "clipped": saved((1.6 * WORD).clip(-1, 1)),
    "very quiet": saved(WORD / 200),
    "very quiet floats": saved(WORD * 1e-9, subtype="FLOAT"),
    "digitally padded": saved(np.pad(WORD, 16_000)),
}


def test_every_form_in_one_corpus_is_near_the_clean_file(tmp_path):
    contents = {"clean": saved(), "another word": saved(OTHER), **FORMS}
    paths = [tmp_path / f"{name}.WAV" for name in contents]
    for path, content in zip(paths, contents.values(), strict=True):
        path.write_bytes(content)
    clean, other, *forms = FeatureCache(FRONT_END).features(paths)

    def distance(x):
        return float(dtw_distances([x], [clean])) / len(clean)

    assert [
        name for name, x in zip(FORMS, forms, strict=True) if distance(x) > distance(other) / 8
    ] == []
    for path in paths:
        samples, rate = read_audio(path)
        assert duration_of(path) == pytest.approx(len(samples) / rate, abs=0.1)


@pytest.mark.parametrize("form", ["WAV", "FLAC", "OGG", "MP3", "NIST", "AIFF", "AU", "RF64", "W64"])
def test_a_file_that_was_cut_off_says_so(form):
    content = saved(np.tile(WORD[:, None], (4, 2)), form=form)
    with pytest.raises(AudioError) as caught:
        decode(content[: len(content) * 3 // 4], Path("a"))
    assert caught.value.status == "cut_off"


@pytest.mark.parametrize(
    ("content", "status", "message"),
    [
        (saved(WORD[:0]), "empty", "no samples"),
        (saved(np.full(99, 0.25)), "silent", "silent"),
        (saved(np.append(WORD, np.nan), subtype="FLOAT"), "unreadable", "NaN"),
        (saved(form="OGG") * 2, "unreadable", "only its first"),
        (saved(np.tile(WORD, 4), form="MP3") * 2, "unreadable", "only its first"),
        (saved(rate=8), "unreadable", "a rate of 8 Hz"),
        (
            saved(form="NIST").replace(b"-s3 pcm", b"-s26 pcm,embedded-shorten-v2.00"),
            "unreadable",
            "sph2pipe",
        ),
    ],
    ids=range(7),
)
def test_other_faults_are_named(content, status, message):
    with pytest.raises(AudioError, match=message) as caught:
        decode(content, Path("a"))
    assert caught.value.status == status


def test_audio_below_the_models_rate_draws_a_warning(tmp_path, caplog):
    (tmp_path / "a.wav").write_bytes(saved())
    FeatureCache(FrontEnd(MFCC(), sample_rate=16_000)).features([tmp_path / "a.wav"])
    assert "a.wav at 8000 Hz, are sampled below the model's 16000 Hz" in caplog.text


@settings(max_examples=150)
@given(
    form=st.sampled_from(["PCM_24", "FLAC", "NIST", "AIFF", "stereo"]),
    changes=st.dictionaries(st.integers(0, 99), st.integers(0, 255), max_size=3),
    size=st.sampled_from([None, None, 7, 44, 50, 999]),
)
def test_a_damaged_header_gives_finite_samples_or_a_status(form, changes, size):
    content = bytearray(FORMS[form])
    for index, value in changes.items():
        content[index] = value
    try:
        samples, rate = decode(bytes(content[:size]), Path("a"))
    except AudioError:
        return
    assert np.isfinite(samples).all()
    assert rate >= 1000


@pytest.mark.parametrize("analysis", [MFCC(), LPC()])
@pytest.mark.parametrize("rate", [11025, 16000])
def test_working_in_blocks_changes_no_feature(monkeypatch, analysis, rate):
    parts = {"endpointer": Endpointer(), "pitch": Pitch(), "deltas": Deltas()}
    whole, waveforms = FrontEnd(analysis, sample_rate=8000, **parts), [WORD, WORD[:-555]]
    expected = whole.extract(waveforms, rate)
    monkeypatch.setattr(framing, "_BLOCK_FRAMES", 7)
    monkeypatch.setattr(front_end, "_SAMPLES_PER_PIECE", 1000)
    assert_close(whole.extract(waveforms, rate), expected, atol=1e-3, rtol=0)
