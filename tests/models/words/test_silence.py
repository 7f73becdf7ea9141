import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht

EMISSIONS = {
    "gaussian": lambda: ht.GaussianMixture(4, 2),
    "discrete": lambda: ht.Quantized(4, 8),
    "streams": lambda: ht.Streams([ht.GaussianMixture(4, 2)], [[0]]),
}


def say(label, before, after):
    levels = [0] * before + [label] * 6 + [2 * label] * 6 + [0] * after
    return torch.tensor(levels).double()[:, None] + 0.3 * torch.randn(len(levels), 1)


def trained(emissions):
    labels = [3, -3] * 20
    sequences = [say(label, *torch.randint(6, (2,)).tolist()) for label in labels]
    word = ht.HMM(emissions, "left_to_right", max_skip=0, force_end=True, silence=True)
    model = ht.Recognizer(word, [3, -3]).double()
    assert np.diff(ht.fit(model, sequences, labels, max_iter=5, tol=0)).min() > -1e-8
    return model, sequences, labels


def test_silence_takes_what_surrounds_a_word_and_may_be_left_out(tmp_path):
    ht.save(trained(EMISSIONS["gaussian"]())[0], tmp_path / "model")
    model = ht.load(tmp_path / "model")
    padded, bare = model.hmm(3).viterbi([say(3, 20, 2), say(3, 0, 0)]).paths
    assert bare.tolist() == [1] * 6 + [2] * 6
    assert padded.tolist() == [0] * 20 + bare.tolist() + [3] * 2
    assert model.transitions.silence


@pytest.mark.parametrize("kind", EMISSIONS)
@pytest.mark.parametrize("optimizer", [torch.optim.Adam, ht.ExtendedBaumWelch()])
def test_every_words_silence_stays_the_same(kind, optimizer):
    model, sequences, labels = trained(EMISSIONS[kind]())
    for epochs in (0, 1):
        objective = ht.MMI(acoustic_scale=0.01)
        ht.fit_discriminative(
            model, sequences, labels, objective=objective, optimizer=optimizer, epochs=epochs
        )
        scores = model.emissions(sequences[0][None])[0]
        assert_close(scores[:, [3, 4, 7]], scores[:, [0, 0, 0]])


def test_silence_needs_a_left_to_right_model():
    with pytest.raises(ht.InputError, match="left_to_right"):
        ht.HMM(ht.GaussianMixture(4), silence=True)
