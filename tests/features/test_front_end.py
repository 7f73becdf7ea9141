import subprocess
import sys

import numpy as np
import pytest
import scipy.fft
import scipy.signal
import torch
from torch.testing import assert_close
from torchaudio.functional import compute_deltas

import hmmtorch as ht
from hmmtorch.data.corpora.formants import Voice, synthesize
from hmmtorch.features import MFCC, Deltas, Endpointer, FrontEnd, MeanNormalization, Pitch

RATE = 8000


@pytest.fixture
def front_end():
    parts = {"endpointer": Endpointer(), "normalization": MeanNormalization(), "deltas": Deltas()}
    return FrontEnd(MFCC(), sample_rate=RATE, pitch=Pitch(), **parts)


def word(seed):
    voice = Voice(pitch_hz=120, tract=1, rate=1, snr_db=35, tilt=0.3)
    return synthesize(["s", "eh", "v", "ah", "n"], voice, np.random.default_rng(seed))


def test_cepstra_equal_a_frame_by_frame_calculation():
    signal = word(0)
    edges = 700 * (10 ** np.linspace(*np.log10(1 + np.array([60, 3800]) / 700), 22) - 1)
    hz = np.fft.rfftfreq(256, 1 / RATE)
    bank = np.stack([np.interp(hz, edges[m : m + 3], [0, 1, 0]) for m in range(20)])
    bands = []
    for start in range(0, len(signal) - 199, 80):
        frame = signal[start : start + 200] - signal[start : start + 200].mean()
        frame -= 0.97 * np.r_[frame[0], frame[:-1]]
        bands.append(bank @ np.abs(np.fft.rfft(frame * np.hamming(200), 256)) ** 2)
    relative = np.array(bands) / np.mean(bands, 1).max()
    expected = scipy.fft.dct(np.log(relative + 1e-6), norm="ortho")[:, :12]
    (actual,) = FrontEnd(MFCC(n_mels=20, n_coefficients=12), sample_rate=RATE).extract(
        [signal], RATE
    )
    np.testing.assert_allclose(actual, expected, atol=1e-3)


def test_deltas_of_a_parabola_are_its_derivatives():
    t = torch.arange(20.0)
    features = Deltas()((t**2)[None, :, None], torch.tensor([20]))[0, 4:-4]
    assert_close(features, torch.stack([t**2, 2 * t, torch.full_like(t, 2)], 1)[4:-4])


@pytest.mark.parametrize(("prior_frames", "left"), [(0, 0.0), (30, 3.0)])
def test_the_share_of_the_mean_removed_follows_the_length(prior_frames, left):
    features = torch.cat([torch.full((1, 10, 1), 4.0), torch.full((1, 5, 1), 99.0)], 1)
    result = MeanNormalization(prior_frames=prior_frames)(features, torch.tensor([10]))
    assert result[0, :10].flatten().tolist() == pytest.approx([left] * 10)


@pytest.mark.parametrize(("start_hz", "octaves"), [(90, 0.6), (330, -0.6), (150, 0.0)])
def test_pitch_follows_a_glide_with_no_fundamental(start_hz, octaves):
    truth = torch.linspace(0, octaves, RATE // 2)
    phase = 2 * torch.pi * (start_hz * 2**truth).cumsum(0) / RATE
    signal = sum(torch.sin(k * phase) for k in (2, 3, 4)) + 0.2 * torch.randn(RATE // 2)
    (features,) = FrontEnd(MFCC(), sample_rate=RATE, pitch=Pitch()).extract([signal], RATE)
    voicing, pitch = features[:, -2:].T
    expected = (truth - truth.mean())[100::80][: len(pitch)]
    assert voicing[2:-2].min() > 0.8
    assert_close((pitch / voicing)[2:-2], expected[2:-2], atol=0.04, rtol=0)


def test_noise_is_not_voiced():
    (features,) = FrontEnd(MFCC(), sample_rate=RATE, pitch=Pitch()).extract(
        [torch.randn(RATE)], RATE
    )
    assert features[:, -2].mean() < 0.4


def test_features_are_the_same_alone_and_in_a_batch(front_end):
    signals = [word(0), word(1)[:3000], word(2)[1500:1550], np.r_[word(3), np.zeros(900)]]
    for signal, together in zip(signals, front_end.extract(signals, RATE), strict=True):
        assert_close(together, front_end.extract([signal], RATE)[0], atol=1e-4, rtol=0)
        assert together.shape[1] == front_end.n_features


@pytest.mark.parametrize(
    "change",
    [
        lambda x: (x * 1e-4, RATE),
        lambda x: (x + 0.3, RATE),
        lambda x: (np.pad(x, 8000), RATE),
        lambda x: (scipy.signal.resample(x, 2 * len(x)), 16_000),
        lambda x: (scipy.signal.resample(x, len(x) * 441 // 80), 44_100),
    ],
    ids=["quiet", "offset", "padded", "16 kHz", "44.1 kHz"],
)
def test_the_way_a_word_was_recorded_hardly_changes_its_features(front_end, change):
    # Resampling rightly loses the very top of the band, so the word is given none.
    signal = scipy.signal.sosfilt(scipy.signal.butter(16, 3500, fs=RATE, output="sos"), word(4))
    signal = signal[: len(signal) // 80 * 80]
    changed, rate = change(signal)
    assert_close(*front_end.extract([signal, changed], [RATE, rate]), atol=0.15, rtol=0)


def test_digital_silence_has_finite_features(front_end):
    assert front_end.extract([np.zeros(4000)], RATE)[0].isfinite().all()


def hum_and_vowel():
    t = torch.arange(2 * RATE) / RATE
    vowel = torch.sin(2 * torch.pi * 300 * t) * ((t > 0.8) & (t < 1.2))
    return t, vowel + 0.005 * torch.sin(2 * torch.pi * 100 * t)


def endpoints(signal, **options):
    bounds = Endpointer(margin_ms=0, **options)(signal[None], torch.tensor([len(signal)]), RATE)
    return [bound.item() / RATE for bound in bounds]


def test_energy_finds_the_vowel_and_passes_over_a_distant_click():
    t, signal = hum_and_vowel()
    signal += 0.1 * torch.randn(len(t)) * ((t > 0.2) & (t < 0.22))
    assert endpoints(signal) == pytest.approx([0.8, 1.2], abs=0.025)


def test_zero_crossings_find_a_fricative_that_energy_misses():
    t, signal = hum_and_vowel()
    signal += 0.012 * torch.randn(len(t)) * ((t > 0.65) & (t < 0.8))
    assert endpoints(signal, fricative_ms=0) == pytest.approx([0.8, 1.2], abs=0.025)
    assert endpoints(signal) == pytest.approx([0.65, 1.2], abs=0.025)


def test_a_trimmed_word_is_left_whole():
    assert endpoints(hum_and_vowel()[1][6500:9500]) == pytest.approx([0, 0.375], abs=0.01)


def test_models_do_not_import_torchaudio():
    code = "import sys, hmmtorch; hmmtorch.fit; print('torchaudio' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_torchaudio_that_does_not_load_is_explained(front_end, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    with pytest.raises(ht.InputError, match="torchaudio does not load beside torch"):
        front_end.extract([word(0)], 12_300)  # A rate whose resampler no test has cached.


@pytest.mark.parametrize("reach", [1, 2, 5])
def test_deltas_are_torchaudios_to_the_ends_of_each_sequence(reach):
    batch, lengths = torch.randn(3, 20, 4).double(), torch.tensor([20, 1, 7])
    for frames, found, n in zip(batch, Deltas(reach=reach)(batch, lengths), lengths, strict=True):
        first = compute_deltas(frames[:n].T, 2 * reach + 1)
        expected = torch.cat([frames[:n].T, first, compute_deltas(first, 2 * reach + 1)]).T
        torch.testing.assert_close(found[:n], expected)
