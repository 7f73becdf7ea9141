import math

import pytest
import torch
from torch.testing import assert_close
from toy_models import random_hmm, words

import hmmtorch as ht
from hmmtorch import functional as F
from hmmtorch.kernels import fused, mixture
from hmmtorch.kernels.inputs import MixtureInputs


def problem(n_graphs, n_states, n_components, width, lengths, dtype=torch.float64):
    shape = (1, n_graphs * n_states, n_components, 5)
    graph = [torch.randn(n_graphs, n_states, *tail) for tail in [(width,), (), ()]]
    graph[1][:, 1:], graph[2][0, :-1] = -math.inf, -math.inf
    parts = [torch.randn(shape), torch.rand(shape) + 0.5, torch.randn(shape[:3]), *graph]
    frames = torch.randn(len(lengths), max(lengths), 5, dtype=dtype)
    return frames, [part.to(dtype).requires_grad_() for part in parts], torch.tensor(lengths)


def separately(frames, parts, lengths):
    with ht.use_backend("reference"):
        scores = mixture.scores(frames, *parts[:3], None).unflatten(-1, parts[4].shape)
        return F.log_likelihood(scores, F.Band(parts[3]), *parts[4:], lengths)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape",
    [(1, 1, 1, 1, [1, 1]), (3, 7, 3, 3, [70, 1, 2, 63, 64, 130]), (9, 10, 4, 2, [90, 5] * 20)],
)
def test_scores_and_gradients_equal_those_of_the_two_steps(shape, dtype):
    frames, parts, lengths = problem(*shape, dtype)
    actual, expected = (
        fused.log_likelihood(MixtureInputs(frames, *parts[:3]), *parts[3:], lengths),
        separately(frames, parts, lengths),
    )
    weights = torch.randn_like(expected)
    tolerance = 1e-3 if dtype == torch.float32 else 1e-9
    assert_close(actual, expected)
    gradients = [torch.autograd.grad(scores, parts, weights) for scores in (actual, expected)]
    assert_close(*gradients, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("part", range(6))
def test_a_nan_spoils_its_own_word_and_no_other(part):
    frames, parts, lengths = problem(3, 4, 2, 2, [9, 6])
    with torch.no_grad():
        parts[part].view(3, -1)[1, 0] = math.nan
        scores = fused.log_likelihood(MixtureInputs(frames, *parts[:3]), *parts[3:], lengths)
    assert scores.isnan().tolist() == [[False, True, False]] * 2


def test_a_recognizer_fuses_unless_its_emissions_were_altered(monkeypatch):
    sequences, _, sources = words(torch.get_num_threads())
    model, calls, original = ht.Recognizer.from_hmms(sources), [], fused.log_likelihood
    monkeypatch.setattr(fused, "log_likelihood", lambda *a: calls.append(1) or original(*a))
    plain = model.log_prob(sequences)
    assert calls
    model.emissions.register_forward_hook(lambda _, __, scores: scores + 1)
    lengths = torch.tensor([len(x) for x in sequences])
    assert_close(model.log_prob(sequences), plain + lengths[:, None])


def test_frames_still_get_a_gradient():
    frames = torch.randn(torch.get_num_threads(), 4, 2, dtype=torch.float64, requires_grad=True)
    hmm = random_hmm(topology="left_to_right")
    assert torch.autograd.gradcheck(lambda x: hmm.log_prob(x), frames)
