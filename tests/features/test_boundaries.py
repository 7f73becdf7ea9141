import numpy as np
import pytest
import torch

from hmmtorch.features import MFCC, FrontEnd, MeanNormalization
from hmmtorch.features.boundaries import FineFrames, fine_front_end

RATE = 16000


def sounds(bounds, levels):
    """Synthetic phones: a tone over faint noise, or with level 0 just the noise."""
    times = np.arange(round(bounds[-1] * RATE)) / RATE
    owners = np.searchsorted(bounds, times, "right") - 1
    tones = np.take(levels, owners) * np.sin(2 * np.pi * 700 * (1 + owners % 3) * times)
    return tones + np.random.default_rng(0).normal(0, 1e-3, len(times))


def fine(samples):
    front_end = fine_front_end(RATE)
    return FineFrames(
        front_end.extract([samples], RATE)[0].numpy(), *front_end.frame_clock([0.0], RATE)
    )


@pytest.mark.parametrize("error", [-0.02, 0.02])
def test_boundaries_move_to_where_the_sound_changes(error):
    true, levels = np.array([0, 0.303, 0.451, 0.587, 0.742, 1.0]), [0, 0.5, 0.3, 0.5, 0]
    given = true + np.pad([error] * 4, 1)
    found = fine(sounds(true, levels)).refined(given, np.equal(levels, 0))
    assert abs(found - true)[1:-1].mean() < abs(error) / 2
    assert found == pytest.approx(true, abs=0.013)


def test_no_phone_is_lost_however_wrong_the_boundaries_are():
    rng, frames = np.random.default_rng(0), fine(sounds([0, 0.3, 0.5, 0.6, 1], [0, 0.5, 0, 0.5]))
    for _ in range(50):
        given = np.sort([0, *rng.random(40), 1])
        found = frames.refined(given, rng.random(41) < 0.3)
        assert (np.diff(found) >= 0.249 * np.diff(given)).all()


def test_a_part_has_the_features_that_it_would_have_alone_whatever_zeros_are_around_it():
    samples = sounds([0, 0.2, 0.5, 0.8, 1], [0, 0.5, 0.3, 0])
    front_end = FrontEnd(MFCC(), sample_rate=RATE, normalization=MeanNormalization())
    padded = np.pad(samples, 2 * RATE)
    alone, whole = front_end.extract([samples, padded], RATE)
    silent = fine(padded).digital_silence(0.0125 + 0.01 * np.arange(len(whole)))
    assert abs((~silent).sum() - 100) <= 2
    (part,) = front_end.parts_of(whole, [0, len(whole)], silent)
    assert (whole[200:298] - alone).abs().max() > 2
    torch.testing.assert_close(part[200:298], alone, atol=0.25, rtol=0)
    assert not fine(samples).digital_silence(np.arange(0, 1, 0.01)).any()
