"""However a recording was saved, it gives the clean file's features, or a message that says why."""

import io
import tracemalloc
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given, settings, strategies as st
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


def encoded(form, codec, rate=8000, **options):
    """By FFmpeg's encoders."""
    samples = resample_poly(WORD, rate, 8000).astype(np.float32)[None]
    frame = av.AudioFrame.from_ndarray(samples, "flt", "mono")
    frame.rate, frame.pts = rate, 0
    with av.open(content := io.BytesIO(), "w", form, container_options=options) as container:
        stream = container.add_stream(codec, rate, layout="mono")
        container.mux([*stream.encode(frame), *stream.encode(None)])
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
    "m4a": encoded("ipod", "aac", 16_000),
    "lossless m4a": encoded("ipod", "alac"),
    "a browser's WebM": encoded("webm", "libopus", 48_000, live="1"),
    "CAF": saved(form="CAF"),
    "MP3 inside WAV": encoded("wav", "libmp3lame", 16_000),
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
        (saved(rate=8), "unreadable", "a rate of 8 Hz"),
        (
            saved(form="NIST").replace(b"-s3 pcm", b"-s26 pcm,embedded-shorten-v2.00"),
            "unreadable",
            "sph2pipe",
        ),
    ],
    ids=range(5),
)
def test_other_faults_are_named(content, status, message):
    with pytest.raises(AudioError, match=message) as caught:
        decode(content, Path("a"))
    assert caught.value.status == status


@pytest.mark.parametrize("form", ["MP3", "OGG"])
@pytest.mark.parametrize("rate", [8000, 16_000])
def test_files_put_end_to_end_are_read_whole(tmp_path, form, rate):
    tag = b"ID3\4\0\0\0\0\0\5\xff\xf3\x18\xc4\0" * (form == "MP3")
    second = saved(resample_poly(OTHER, rate, 8000), rate, form)
    (tmp_path / "a").write_bytes(tag + saved(form=form) + tag + second)
    samples, found = read_audio(tmp_path / "a")
    assert (len(samples), found) == (pytest.approx(len(WORD) + len(OTHER), abs=300), 8000)
    assert np.corrcoef(samples[: len(WORD)], WORD)[0, 1] > 0.9
    assert duration_of(tmp_path / "a") == len(samples) / 8000


def test_gsm_is_read_although_it_cannot_seek():
    samples, rate = decode(saved(subtype="GSM610"), Path("a"))
    assert rate == 8000
    assert np.corrcoef(samples[: len(WORD)], WORD)[0, 1] > 0.8


def test_a_playlist_opens_no_other_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("b.wav").write_bytes(saved())
    Path("a.m4a").write_text("ffconcat version 1.0\nfile b.wav\n")
    with pytest.raises(AudioError, match="is not audio"):
        read_audio("a.m4a")


def test_a_file_that_is_too_long_is_refused_from_its_header(tmp_path):
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(streamed(1 << 30))
        file.truncate(44 + (1 << 30))
    tracemalloc.start()
    with pytest.raises(AudioError, match="exceeds the limit"):
        read_audio(tmp_path / "a.wav")
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 1e7


def test_audio_below_the_models_rate_draws_a_warning(tmp_path, caplog):
    (tmp_path / "a.wav").write_bytes(saved())
    FeatureCache(FrontEnd(MFCC(), sample_rate=16_000)).features([tmp_path / "a.wav"])
    assert "a.wav at 8000 Hz, are sampled below the model's 16000 Hz" in caplog.text


@settings(max_examples=150)
@given(
    form=st.sampled_from(["PCM_24", "FLAC", "NIST", "AIFF", "stereo", "m4a", "MP3", "OGG"]),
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
