import numpy as np
import pytest
import soundfile

from hmmtorch.data import Utterance
from hmmtorch.data.noise import Noise, check_noise
from hmmtorch.errors import InputError

RATE = 8000


def tone(hz, size=RATE, rate=RATE):
    return (0.2 * np.sin(2 * np.pi * hz * np.arange(size) / rate)).astype(np.float32)


def share_at(samples, hz):
    power = np.abs(np.fft.rfft(samples)) ** 2
    return power[np.abs(np.fft.rfftfreq(len(samples), 1 / RATE) - hz) < 50].sum() / power.sum()


@pytest.fixture
def talkers(tmp_path):
    """Each speaker has a pitch. The folder ``hum`` has another, at another sample rate."""
    (tmp_path / "hum").mkdir()
    soundfile.write(tmp_path / "hum/a.flac", tone(3000, 5000, 22_050), 22_050)
    for n in range(8):
        soundfile.write(tmp_path / f"{n}.wav", tone(500 * (1 + n // 2), 4000 + n), RATE)
    return [Utterance(tmp_path / f"{n}.wav", speaker=str(n // 2)) for n in range(8)]


@pytest.mark.parametrize("kind", ["white", "babble", "hum"])
@pytest.mark.parametrize("n_silent", [0, 5 * RATE])
def test_the_ratio_is_to_the_speech_however_long_its_silences(kind, n_silent, talkers, monkeypatch):
    monkeypatch.chdir(talkers[0].path.parent)
    clean = np.pad(tone(500), n_silent) + np.random.default_rng(0).normal(
        0, 8e-3, RATE + 2 * n_silent
    )
    added = Noise(kind, 10, 0, talkers)(clean, RATE, 1, talkers[0].source)[0] - clean
    assert 10 * np.log10(tone(500).var() / added.var()) == pytest.approx(10, abs=0.1)
    assert share_at(added, 500) < 0.05  # The babble is of other speakers.
    assert (share_at(added, 3000) > 0.9) == (kind == "hum")


def test_the_noise_is_drawn_by_the_seed_and_the_recording_and_only_scaled_by_snr(talkers):
    def added(snr, seed, key):
        return Noise("babble", snr, seed, talkers)(tone(500), RATE, key, talkers[0].source)[
            0
        ] - tone(500)

    assert added(0, 0, 1) == pytest.approx(10 * added(20, 0, 1), abs=1e-5)
    assert min(np.abs(added(0, 0, 1) - x).max() for x in (added(0, 1, 1), added(0, 0, 2))) > 0.05
    assert len({repr(Noise("white", *x, ())) for x in [(0, 0), (0, 1), (5, 0)]}) == 3


def test_bad_noise_is_named(tmp_path):
    for kind, snr in [("white", None), (None, 5), ("white", "loud"), ("white", -1e9)]:
        with pytest.raises(InputError, match="snr"):
            check_noise(kind, snr)
    assert not check_noise("white", float("inf"))
    with pytest.raises(InputError, match="a folder of audio, not pink"):
        Noise("pink", 0, 0, ())
    (tmp_path / "broken.wav").write_text("text")
    with pytest.raises(InputError, match=r"noise cannot be used.*broken\.wav"):
        Noise(tmp_path, 0, 0, ())(tone(500), RATE, 0, tmp_path)
