"""Prepared graphs against the dense trellis, which shares no code with them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import functional as F
from hmmtorch.kernels.prepared import PackedGraphs, StateGraph, SweepInputs, prepare, totals


@pytest.mark.parametrize("backend", ["numba", "reference"])
@pytest.mark.parametrize("spread", [1, 30, 3000])
def test_two_halves_that_never_meet_are_summed_exactly(backend, spread):
    """Each state has 70 arcs. One half falls far behind, and is the only one that may end."""
    torch.manual_seed(0)
    log_trans = torch.block_diag(*torch.rand(2, 70, 70).double()).log() - 4
    outputs, log_start = torch.randint(9, (140,)) + 9 * (torch.arange(140) >= 70), -torch.rand(140)
    log_end = (torch.rand(140) * (outputs >= 9)).log()
    scores, lengths = torch.randn(2, 6, 18), torch.tensor([6, 4])
    scores[:, 1, 9:] -= spread
    exact = scores.double().requires_grad_()
    ends = log_start.double(), log_end.double()
    expected = F.log_likelihood(exact[..., outputs], log_trans, *ends, lengths)

    sources, targets = np.isfinite(log_trans.numpy()).nonzero()
    arcs = sources, targets, log_trans.numpy()[sources, targets]
    graph = prepare(StateGraph(outputs.numpy(), *(x.numpy() for x in ends), *arcs))
    sweeps, occupancy = (
        PackedGraphs.of([graph], scores.device, scores.dtype),
        torch.zeros_like(scores),
    )
    with ht.use_backend(backend):
        inputs = SweepInputs(scores, torch.zeros(2, 6), lengths, 0 * lengths, sweeps)
        found = totals(inputs, occupancy, 2.0)
    assert_close(found, expected, rtol=1e-6, atol=1e-5)
    (gradient,) = torch.autograd.grad(2 * expected.sum(), exact)
    assert_close(occupancy, gradient.float(), rtol=0, atol=1e-5 + 1e-7 * spread)


def test_threads_share_a_batch():
    criterion = ht.MMILoss(ht.Lexicon({x: x for x in "abcdefg"}), ["a b c", "d e f g"] * 20)
    scores, texts = torch.randn(5, 300, criterion.n_outputs, requires_grad=True), [*"abcde"]
    together = criterion(scores, [300] * 5, texts)
    apart = torch.cat([criterion(x[None], [300], [y]) for x, y in zip(scores, texts, strict=True)])
    assert_close(*([x, *torch.autograd.grad(x.sum(), scores)] for x in (together, apart)))
