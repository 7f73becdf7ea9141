import functools
import itertools
import math

import pytest
import torch
from brute_force import random_chain, random_templates
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.models.templates import search as template_search
from hmmtorch.models.templates.search import TemplateSearch

forms = pytest.mark.parametrize("covariance", ["spherical", "diagonal", "full"])


@torch.no_grad()
def scorer(states, frames):
    """Eq. 9's score of a segment, from a list of all its warps."""
    x = (frames - states.center) / states.scale
    x = x - x[[0, *range(len(x) - 1)]] @ states.predictor
    spreads = states.form.covariance(states.whitening)
    spreads = spreads if spreads.ndim == 3 else spreads.expand(-1, 2).diag_embed()
    density = MultivariateNormal(states.location, spreads[states.groups])
    table = (density.log_prob(x[:, None]) - states.scale.log().sum()).tolist()

    def score(state, first, end):
        rows, length = states.rows[state, : states.sizes[state]].tolist(), end - first
        if length > states.max_duration:
            return -math.inf
        totals = [sum(table[t][rows[0]] for t in range(first, end))] * (len(rows) == 1)
        for steps in itertools.product(range(3), repeat=len(rows) - 1) if not totals else ():
            # A frame is used again only straight after a step of one.
            allowed = all(b or a == 1 for a, b in zip((None, *steps), steps, strict=False))
            if allowed and sum(steps) == length - 1:
                pairs = zip(itertools.accumulate([first, *steps]), rows, strict=True)
                totals.append(sum(table[t][row] for t, row in pairs) * length / len(rows))
        return max(totals, default=-math.inf) + float(states.log_durations[state, length - 1])

    return functools.cache(score)


@forms
def test_a_segments_score_is_that_of_its_best_warp(backend, covariance):
    states = random_templates(0, [1, 2, 3, 4, 6], covariance=covariance)
    frames = torch.randn(14, 2).double()
    segments = [
        (state, first, end) for state in range(5) for first in (0, 1) for end in range(2, 15)
    ]
    expected = list(itertools.starmap(scorer(states, frames), segments))
    assert_close(states(frames, segments), frames.new_tensor(expected))


@forms
@pytest.mark.parametrize("seed", range(4))
def test_exact_decoding_equals_enumeration(backend, monkeypatch, covariance, seed):
    monkeypatch.setattr(template_search, "_BLOCK", 3)
    states = random_templates(seed, [1, 2, 3, 4], covariance=covariance)
    (arcs, weights, ends), frames = random_chain(seed, 4, 3, 8), torch.randn(8, 2).double()
    score = scorer(states, frames)

    def paths(junction, t):
        if t == len(frames) and junction in ends:
            yield 0.0, []
        for (source, target, state), weight in zip(arcs.tolist(), weights.tolist(), strict=True):
            for end in range(t + 1, len(frames) + 1):
                if source == junction and (own := score(state, t, end)) > -math.inf:
                    yield from (
                        (weight + own + x, [[state, t, end], *y]) for x, y in paths(target, end)
                    )

    best, segments = max(paths(0, 0), default=(-math.inf, []))
    found = TemplateSearch(states, arcs, weights, ends)(frames)
    assert found.score == pytest.approx(best)
    assert found.segments.tolist() == segments


@pytest.mark.parametrize("beam", [math.inf, 3.0])
def test_numba_equals_the_reference_on_long_templates(beam):
    states = random_templates(1, [1, 2, 5, 9, 13, 20, 4], dtype=torch.float32)
    search, frames = TemplateSearch(states, *random_chain(1, 7, 6, 40)), torch.randn(300, 2)
    with ht.use_backend("reference"):
        expected = search(frames, beam)
    assert search(frames, beam).score == pytest.approx(expected.score, rel=1e-5)
    assert search(frames, beam).segments.equal(expected.segments)
    assert search(frames, 0.0).score < search(frames).score


def test_reversing_a_segment_changes_its_score_unless_the_state_is_stationary():
    ramp = torch.linspace(-2, 2, 6)[:, None]
    states = ht.TemplateStates.from_templates([ramp[::2], ramp[:1]])
    forwards, backwards = (states(x, [(0, 0, 5), (1, 0, 5)]) for x in (ramp[:5], ramp[:5].flip(0)))
    assert forwards[0] > backwards[0] + 5
    assert_close(forwards[1], backwards[1])


@forms
def test_templates_and_covariances_have_gradients_along_the_best_warp(covariance):
    states, frames = random_templates(2, [1, 4], covariance=covariance), torch.randn(7, 2).double()

    def scores(location, whitening):
        values = {"location": location, "whitening": whitening}
        return torch.func.functional_call(
            states, values, (frames, [(0, 0, 3), (1, 1, 7), (1, 0, 3)])
        )

    assert torch.autograd.gradcheck(scores, (states.location, states.whitening))
