import itertools
import math

import pytest
import torch
from brute_force import enumerate_warps
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import functional as F

pytestmark = pytest.mark.usefixtures("backend")
all_steps = pytest.mark.parametrize("steps", ["plain", "symmetric", "limited"])


@all_steps
def test_totals_and_gradients_equal_enumeration(steps):
    lengths, sizes = [5, 1, 3, 2], [1, 2, 3, 4, 5, 5, 4, 3, 2]
    costs = torch.rand(4, 5, 5, 9, dtype=torch.float64)
    costs[0, 2, 2], costs[2, 3:] = math.inf, math.nan
    costs.requires_grad_()
    expected = torch.full((4, 9), math.inf, dtype=torch.float64)
    for b, k in itertools.product(range(4), range(9)):
        totals = enumerate_warps(costs[b, : lengths[b], : sizes[k], k], steps)
        expected[b, k] = min([math.inf, *totals])
    actual, weights = F.dtw(costs, lengths, sizes, steps=steps), torch.randn_like(expected)
    assert_close(actual, expected)
    assert_close(F.dtw(costs.detach().float(), lengths, sizes, steps=steps), expected.float())
    assert_close(*(torch.autograd.grad(x, costs, weights) for x in (actual, expected)))


def test_plain_steps_equal_dtaidistance():
    dtw_ndim = pytest.importorskip("dtaidistance.dtw_ndim")
    a, b = torch.randn(37, 3).double(), torch.randn(52, 3).double()
    total = F.dtw(torch.cdist(a, b).square()[None, ..., None], steps="plain")
    assert total.sqrt().item() == pytest.approx(dtw_ndim.distance(a.numpy(), b.numpy()))


@pytest.mark.parametrize(("steps", "terms"), [("symmetric", 30 + 19), ("limited", 30)])
def test_every_warp_has_the_same_number_of_terms_even_with_ties(steps, terms):
    costs = torch.ones(1, 30, 19, 1, requires_grad=True)
    total = F.dtw(costs, steps=steps)
    assert total == torch.autograd.grad(total, costs)[0].sum() == terms


def test_the_operator_passes_opcheck():
    costs, lengths = torch.rand(2, 4, 4, 2, requires_grad=True), torch.tensor([4, 3])
    torch.library.opcheck(
        torch.ops.hmmtorch.warp.default, (costs, lengths, lengths, False, 2, True)
    )


def test_a_length_past_the_costs_is_refused():
    with pytest.raises(ht.InputError, match="is 9"):
        F.dtw(torch.ones(1, 3, 3, 1), template_lengths=[9])
