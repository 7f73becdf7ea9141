import itertools

import numpy as np
import torch
from torch.testing import assert_close

import hmmtorch as ht


def test_it_starts_equal_to_its_first_order_model():
    hmm = ht.HMM(ht.GaussianMixture(3, 1, 2), "left_to_right", force_end=True).double()
    sequences = [torch.randn(n, 2) for n in (1, 2, 9)]
    model = ht.SecondOrderHMM(hmm)
    assert_close(model.log_prob(sequences), hmm.log_prob(sequences))
    assert_close(model.posteriors(sequences), hmm.posteriors(sequences))
    assert_close(model.viterbi(sequences), hmm.viterbi(sequences))


@torch.no_grad()
def test_it_equals_enumeration(backend):
    model, x = ht.SecondOrderHMM(ht.HMM(ht.GaussianMixture(2, 1, 1)).double()), torch.randn(5, 1)
    model.transitions.logits.normal_()
    emitted, paths = model.emissions(x[None])[0], list(itertools.product([0, 1], repeat=5))
    scores = torch.stack(
        [
            model.hmm.log_start[path[0]]
            + emitted[range(5), path].sum()
            + model.log_trans[(-1, *path[:-2]), path[:-1], path[1:]].sum()
            for path in paths
        ]
    )
    assert_close(model.log_prob([x])[0], scores.logsumexp(0))
    assert model.viterbi([x]).paths[0].tolist() == list(paths[scores.argmax()])


def test_em_learns_what_no_first_order_chain_can(tmp_path):
    sequences = [torch.tensor([0.0, 0, 5, 5] * 30) + 0.5 * torch.randn(120) for _ in range(4)]
    first = ht.HMM(ht.GaussianMixture(2))
    second = ht.SecondOrderHMM(first)
    histories = [ht.fit(model, sequences, max_iter=10) for model in (first, second)]
    assert np.diff(histories[1]).min() > -1e-3
    # Each step is a coin toss to the first, and certain to the second.
    assert (histories[1][-1] - histories[0][-1]) / 480 > 0.95 * np.log(2)
    ht.save(second, tmp_path / "model")
    assert_close(ht.load(tmp_path / "model").log_prob(sequences), second.log_prob(sequences))
