import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.features import FrontEnd, MelBands

CENTRES = torch.tensor([[0.0, 0], [6, 0], [6, 6], [0, 6], [-8, -8]])


def words():
    """ "a" is the phoneme A. "ay" glides through two places. Both end in unlabelled noise."""
    places = {"a": [0, 0, 4], "ay": [1, 2, 4]}
    labels = ["a", "ay"] * 15
    sequences = [CENTRES[places[x]].repeat_interleave(10, 0) + torch.randn(30, 2) for x in labels]
    return sequences, labels, [[(f"{x.upper()} f", 0, 20)] for x in labels]


def recognizer(**options):
    hmm = ht.HMM(ht.PhonemeQuantized(3, n_features=2, **{"n_codes": 5} | options), "left_to_right")
    return ht.Recognizer(hmm, ["a", "ay"])


def test_the_phonemes_gaussians_stay_while_the_weights_and_the_rest_move(tmp_path):
    sequences, labels, phones = words()
    models = [recognizer(codebook_iter=n) for n in (0, 10)]
    for model in models:
        ht.fit(model, sequences, labels, phones=phones, max_iter=3)
    before, after = (model.emissions.codebooks[0] for model in models)
    assert after.fixed.tolist() == [True] * 3 + [False] * 2
    for name in ("means", "covariances"):
        old, new = getattr(before.gaussians, name), getattr(after.gaussians, name)
        assert old[:3].equal(new[:3])
        assert not old[3:].equal(new[3:])

    own = torch.cat([x[:20] for x in sequences[::2]])
    assert_close(after.centroids[0], own.mean(0), atol=1e-4, rtol=0)
    assert_close(after.gaussians.covariances[0, 0], own.T.cov(correction=0), atol=1e-4, rtol=0)
    assert torch.cdist(CENTRES[1:3], after.centroids[1:3]).amin(1).max() < 0.3
    assert_close(after.mixing().exp()[:3], torch.tensor([2.0, 1, 1]) / 6, atol=0.02, rtol=0)
    assert np.diff(after.refine(torch.cat(sequences), 4)).min() > -1e-2
    ht.save(models[1], tmp_path / "model")
    assert ht.load(tmp_path / "model").predict(sequences) == labels


def test_mistakes_are_explained():
    sequences, labels, phones = words()
    with pytest.raises(ht.InputError, match="needs the phones"):
        ht.fit(recognizer(), sequences, labels)
    with pytest.raises(ht.InputError, match="take 3 Gaussians, but n_codes is 2"):
        ht.fit(recognizer(n_codes=2), sequences, labels, phones=phones)
    with pytest.raises(ht.InputError, match=r"phones\[0\] .* within its 30 frames"):
        ht.fit(recognizer(), sequences, labels, phones=[[("A", 0, 31)]] * 30)


@pytest.mark.parametrize(("widths", "loud"), [(4.25, [5]), (4.625, [5, 6])])
def test_mel_bands_overlap_by_a_quarter(widths, loud):
    # Twelve bands take 9.25 widths. Band 5 covers 3.75 to 4.75, and band 6 starts at 4.5.
    low, high = np.log1p(np.array([60, 5000]) / 700)
    hz = 700 * np.expm1(low + (high - low) * widths / 9.25)
    front_end = FrontEnd(MelBands(high_hz=5000, window_ms=100), sample_rate=16_000)
    (bands,) = front_end.extract([np.sin(2 * np.pi * hz * np.arange(4000) / 16_000)], 16_000)
    assert (bands[0] > bands[0].max() - 1).nonzero()[:, 0].tolist() == loud
