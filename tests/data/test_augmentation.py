import numpy as np
import pytest
import soundfile

from hmmtorch import InputError
from hmmtorch.data import Augmentation, FeatureCache
from hmmtorch.features import MFCC, FrontEnd

TONE = np.sin(np.arange(8000) * 0.7)


def test_noise_lies_in_its_range_and_depends_on_the_recording_and_the_copy():
    first, second = Augmentation(speeds=[1, 1], channel_db=0, min_snr_db=10).perturbations()
    noises = [copy(TONE, 8000, key)[0] - TONE for key in range(30) for copy in (first, second)]
    ratios = [10 * np.log10(0.5 / np.square(noise).mean()) for noise in noises]
    assert 9.9 < min(ratios) < 15 < 35 < max(ratios) < 40.1
    assert len(set(ratios)) == 60
    assert np.array_equal(first(TONE, 8000, 0)[0] - TONE, noises[0])


def test_the_channels_gain_has_the_given_deviation():
    (copy,) = Augmentation(speeds=[1], channel_db=4, min_snr_db=None).perturbations()
    gains = [20 * np.log10(copy(TONE, 8000, key)[0].std() / TONE.std()) for key in range(200)]
    assert np.std(gains) == pytest.approx(4, abs=0.8)


def test_a_faster_copy_has_fewer_frames_and_a_cache_entry_of_its_own(tmp_path):
    soundfile.write(tmp_path / "a.wav", TONE, 8000)
    for _ in ("computed", "cached"):
        features = FeatureCache(FrontEnd(MFCC(), sample_rate=8000), tmp_path).features(
            [tmp_path / "a.wav"]
        )
        copies = map(features.perturbed, Augmentation(speeds=[0.8, 1.25]).perturbations())
        assert [x.lengths[0] for x in (features, *copies)] == [98, 123, 78]


def test_a_speed_out_of_range_is_refused():
    with pytest.raises(InputError, match="speeds"):
        Augmentation(speeds=[110])
