import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from torch.testing import assert_close

from hmmtorch import InputError
from hmmtorch.features import LPC, Deltas, Endpointer, FrameAveraging, FrontEnd
from hmmtorch.features.linear_prediction import REPRESENTATIONS

RATE = 8000


def vowel(n_samples, seed=0):
    noise = np.random.default_rng(seed).normal(size=n_samples) * np.linspace(0.2, 1, n_samples)
    return scipy.signal.lfilter([1], [1, -1.2, 0.9, -0.3, 0.1], noise)


def by_scipy(frame, representation, order=8, size=8):
    frame = frame - frame.mean()
    frame = (frame - 0.95 * np.r_[frame[0], frame[:-1]]) * scipy.signal.windows.hamming(len(frame))
    r = scipy.signal.correlate(frame, frame)[len(frame) - 1 :][: order + 1]
    a = np.r_[1, -scipy.linalg.solve_toeplitz(r[:-1], r[1:])]
    last = [-scipy.linalg.solve_toeplitz(r[:p], r[1 : p + 1])[-1] for p in range(1, order + 1)]
    return r[0], {
        "cepstrum": 2 * np.fft.irfft(-np.log(np.abs(np.fft.rfft(a, 8192))))[1 : size + 1],
        "log_area_ratios": -2 * np.arctanh(last),
        "autocorrelation": r[1:] / r[0],
        "residual_autocorrelation": r[1:] / (a @ r),
        "filter_autocorrelation": np.correlate(a, a, "full")[order + 1 :],
    }[representation]


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_each_representation_and_the_energy_equal_scipys(representation):
    signal = vowel(1200)
    analysis = LPC(representation=representation, range_db=120)
    actual, count = analysis(torch.tensor(signal)[None], torch.tensor([1200]), RATE)
    frames = [signal[start : start + 360] for start in range(0, 841, 120)]
    power, vectors = map(np.array, zip(*(by_scipy(x, representation) for x in frames), strict=True))
    assert count == len(frames)
    np.testing.assert_allclose(
        actual[0], np.c_[vectors, 10 * np.log10(power / power.max())], atol=1e-6
    )


def test_more_cepstra_than_the_order_and_the_lifter():
    signal, analysis = vowel(360), LPC(n_coefficients=11, lifter=12, energy=False, range_db=120)
    actual = analysis(torch.tensor(signal)[None], torch.tensor([360]), RATE)[0]
    weights = 1 + 6 * np.sin(np.pi * np.arange(1, 12) / 12)
    np.testing.assert_allclose(
        actual[0, 0], by_scipy(signal, "cepstrum", size=11)[1] * weights, atol=1e-6
    )


@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_silence_constants_and_pure_tones_stay_finite(representation):
    tone = np.sin(np.arange(3000) / 3)
    signals = [np.zeros(3000), np.ones(3000), tone, np.r_[np.zeros(2000), tone * 1e-20], np.ones(1)]
    front_end = FrontEnd(LPC(order=16, representation=representation), sample_rate=RATE)
    assert all(features.isfinite().all() for features in front_end.extract(signals, RATE))


def test_a_recording_gives_the_same_features_alone_as_in_a_batch():
    steps = {"deltas": Deltas(order=1, reach=3), "averaging": FrameAveraging()}
    front_end = FrontEnd(LPC(), sample_rate=RATE, **steps)
    signals = [vowel(n, n) for n in (3000, 2880, 2801, 100)]
    assert_close(
        front_end.extract(signals, RATE), [front_end.extract([x], RATE)[0] for x in signals]
    )
    assert front_end.feature_kinds[7:11] == ["spectrum", "energy", *["delta_spectrum"] * 2]


def test_averaging_takes_pairs_and_keeps_an_odd_frame():
    features, counts = FrameAveraging()(torch.arange(10.0).view(2, 5, 1), torch.tensor([5, 3]))
    assert counts.tolist() == [3, 2]
    assert features[0, :, 0].tolist() == [0.5, 2.5, 4]
    assert features[1, :2, 0].tolist() == [5.5, 7]


def test_the_frame_clock_finds_a_burst_in_a_trimmed_and_resampled_recording():
    times = np.arange(32_000) / 16_000
    level = (abs(times - 1) < 0.3) * 0.2 + np.exp(-(((times - 1.1) / 0.02) ** 2)) + 1e-4
    signal = level * np.sin(2 * np.pi * 900 * times)
    steps = {"endpointer": Endpointer(), "averaging": FrameAveraging()}
    front_end = FrontEnd(LPC(hop_ms=5), sample_rate=RATE, **steps)
    first, step = front_end.frame_clock(signal, 16_000)
    loudest = front_end.extract([signal], 16_000)[0][:, -1].argmax()
    assert first > 0.5
    assert first + step * int(loudest) == pytest.approx(1.1, abs=step / 2)


def test_a_lifter_is_refused_for_anything_but_cepstra():
    with pytest.raises(InputError, match="log_area_ratios"):
        LPC(representation="log_area_ratios", lifter=12)
