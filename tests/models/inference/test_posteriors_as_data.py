"""Posteriors had no gradient in the first release, and have one since. Both kinds of use work."""

import gc
import weakref

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import functional as F


@pytest.fixture
def hmm():
    return ht.HMM(ht.GaussianMixture.from_parameters([[0.0], [2.0]], [[1.0], [1.0]]))


DATA = [np.sin(np.arange(n)) + 1 for n in (9, 14)]


@pytest.mark.parametrize("refit", [False, True])
def test_they_are_features_for_many_epochs_and_after_a_later_fit(hmm, refit):
    def trained(features):
        weights = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        for _ in range(3):
            for rows in features:
                (rows @ weights - 1).square().sum().backward()
            weights.data -= 0.01 * weights.grad
        return weights

    features = hmm.posteriors(DATA)
    expected = trained([torch.tensor(x.tolist(), dtype=torch.float64) for x in features])
    if refit:
        ht.fit(hmm, DATA, max_iter=2)
    assert_close(trained(features), expected)
    assert (hmm.emissions.location.grad is None) == refit


def test_those_of_plain_tensors_serve_twice_and_outlive_a_change():
    scores = torch.randn(1, 4, 2, requires_grad=True)
    found = F.posteriors(scores, torch.zeros(2, 2), torch.zeros(2))
    first, second = (torch.autograd.grad(found[0, 1, 0], scores)[0] for _ in range(2))
    assert first.any()
    assert_close(first, second)
    scores.detach().add_(1.0)
    found[0, 1, 0].backward()
    assert scores.grad is None


def test_a_running_sum_keeps_no_scores_of_states(hmm):
    scores = []
    hmm.emissions.register_forward_hook(
        lambda *x: scores.append(weakref.ref(x[2].untyped_storage()))
    )
    total = sum(hmm.posteriors([DATA[0]])[0].sum(0) for _ in range(3))
    gc.collect()
    assert [x() for x in scores] == [None] * 3
    total[0].backward()
    assert hmm.emissions.location.grad.any()


@pytest.mark.parametrize("convert", [torch.as_tensor, torch.asarray])
@pytest.mark.filterwarnings("ignore:torch.asarray")
def test_they_convert_to_another_dtype_and_then_to_numpy(hmm, convert):
    for rows in hmm.posteriors(DATA)[0], torch.cat(hmm.posteriors(DATA)):
        assert convert(rows, dtype=torch.float32).numpy().sum(1) == pytest.approx(1)


def test_a_compiled_function_takes_them(hmm):
    rows = hmm.posteriors(DATA)[0]
    found = torch.compile(lambda x: x[:, 0].square().sum(), backend="aot_eager")(rows)
    expected = rows[:, 0].square().sum()
    assert_close(*(torch.autograd.grad(x, hmm.emissions.location) for x in (found, expected)))


def test_the_gradient_is_that_of_the_same_dropout_and_batch_statistics():
    layers = (
        torch.nn.Linear(1, 9),
        torch.nn.Dropout(),
        torch.nn.BatchNorm1d(9),
        torch.nn.Linear(9, 1),
    )
    hmm = ht.HMM(ht.Transformed(torch.nn.Sequential(*layers), ht.GaussianMixture(2)))
    (batch,) = hmm.batches([frames := torch.randn(9, 1)])
    grads = []
    for run in (
        lambda: hmm.posteriors([frames])[0],
        lambda: F.posteriors(*hmm.own_trellis(batch))[0],
    ):
        torch.manual_seed(1)
        loss = run()[:, 0].square().sum()
        hmm.eval()
        grads.append(torch.autograd.grad(loss, layers[0].weight))
        hmm.train()
    assert_close(*grads)
    assert layers[2].num_batches_tracked == 2
