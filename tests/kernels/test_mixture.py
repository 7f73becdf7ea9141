import math

import pytest
import torch
from torch.testing import assert_close

from hmmtorch.kernels import mixture


def random_mixture(n_models, n_states, n_components, n_features, n_frames, dtype=torch.float64):
    shape = (n_models, n_states, n_components, n_features)
    return (
        torch.randn(5, n_frames, n_features, dtype=dtype),
        torch.randn(shape, dtype=dtype),
        torch.rand(shape, dtype=dtype) + 0.5,
        torch.randn(shape[:3], dtype=dtype),
        torch.randint(n_models, (5,)) if n_models > 1 else None,
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1, 1), (1, 21, 4, 39, 150), (3, 10, 3, 7, 131), (4, 8, 1, 13, 64)]
)
def test_scores_and_moments_equal_their_definitions(backend, shape, dtype):
    inputs = frames, means, inverse_std, log_peak, models = random_mixture(*shape, dtype)
    log_peak[:, ::2, 1:2] = -math.inf
    occupancy = torch.randn(5, shape[4], shape[1], dtype=dtype)
    occupancy[:, 3:70, :8] = 0

    own = torch.zeros(5, dtype=torch.long) if models is None else models
    deviation = frames.double()[:, :, None, None] - means[own][:, None]
    components = log_peak[own][:, None] - 0.5 * (
        deviation * inverse_std[own][:, None]
    ).square().sum(-1)
    shares = components.softmax(-1) * occupancy[..., None]
    terms = shares, shares[..., None] * deviation, shares[..., None] * deviation.square()

    tolerance = 5e-4 if dtype == torch.float32 else 1e-10
    expected = components.logsumexp(-1).to(dtype)
    assert_close(mixture.scores(*inputs), expected, atol=tolerance, rtol=0)
    for actual, term in zip(mixture.moments(*inputs, occupancy), terms, strict=True):
        expected = torch.zeros_like(actual).index_add_(0, own, term.sum(1))
        assert_close(actual, expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("shape", [(1, 2, 1, 1, 3), (1, 5, 3, 19, 300), (3, 4, 2, 8, 21)])
def test_full_covariances_equal_their_definitions(backend, shape):
    frames, means, diagonal, log_peak, models = random_mixture(*shape)
    factor = (0.2 * torch.randn(*means.shape, shape[3])).tril(-1) + diagonal.diag_embed()
    occupancy = torch.randn(5, shape[4], shape[1]).double().relu()
    own = torch.zeros(5, dtype=torch.long) if models is None else models
    deviation = frames[:, :, None, None] - means[own][:, None]
    white = torch.einsum("btsmi,bsmij->btsmj", deviation, factor[own])
    components = log_peak[own][:, None] - 0.5 * white.square().sum(-1)
    shares = components.softmax(-1) * occupancy[..., None]
    second = torch.einsum("btsm,btsmi,btsmj->bsmij", shares, deviation, deviation)

    inputs = frames, means, factor, log_peak, models
    assert_close(mixture.scores(*inputs), components.logsumexp(-1))
    expected = torch.zeros_like(factor).index_add_(0, own, second)
    assert_close(mixture.moments(*inputs, occupancy)[2], expected)


@pytest.mark.parametrize("n_models", [1, 2])
@pytest.mark.parametrize("first", [0, 1], ids=["with frames", "parameters only"])
def test_gradcheck(backend, n_models, first):
    inputs = random_mixture(n_models, 3, 2, 2, 4)
    for part in inputs[first:4]:
        part.requires_grad_()
    assert torch.autograd.gradcheck(mixture.scores, inputs)


def test_a_narrow_component_far_from_the_origin_keeps_its_precision(backend):
    means, inverse_std = torch.full((1, 1, 1, 1), 1000.0), torch.full((1, 1, 1, 1), 16.0)
    frames = torch.tensor([[[1000.125]]])
    assert mixture.scores(frames, means, inverse_std, torch.zeros(1, 1, 1), None).item() == -2.0


@pytest.mark.parametrize("n_models", [1, 2])
def test_operators_pass_opcheck(backend, n_models):
    inputs = random_mixture(n_models, 3, 2, 2, 4)
    torch.library.opcheck(
        torch.ops.hmmtorch.mixture_moments.default, (*inputs, torch.rand(5, 4, 3).double())
    )
    for part in inputs[1:4]:
        part.requires_grad_()
    torch.library.opcheck(torch.ops.hmmtorch.mixture_scores.default, inputs)
