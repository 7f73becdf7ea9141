import itertools
import math

import numpy as np
import pytest
import torch
from brute_force import enumerate_paths
from torch.testing import assert_close
from toy_models import draw, random_hmm, untrained

import hmmtorch as ht

RING = torch.tensor([[1, 1, 0], [0, 1, 1], [1, 0, 1]]).bool()
TOPOLOGIES = [
    {"topology": "ergodic"},
    {"topology": "left_to_right", "force_end": True},
    {"topology": "left_to_right", "max_skip": 0},
    {"topology": RING, "force_end": True},
]


@pytest.mark.parametrize("options", TOPOLOGIES)
def test_every_answer_equals_enumeration_in_the_order_given(options):
    hmm = random_hmm(spread=1.0, **options)
    sequences = [torch.randn(n, 2).double() for n in (3, 6, 4, 5)]
    log_end = torch.tensor([0.0, 0, 1]).log() if options.get("force_end") else torch.zeros(3)
    best = hmm.viterbi(sequences)
    for b, frames in enumerate(sequences):
        with torch.no_grad():
            scores = hmm.emissions(frames[None])[0]
            expected = enumerate_paths(scores, hmm.log_trans, hmm.log_start, log_end)
        assert_close(hmm.log_prob(sequences)[b], expected.log_likelihood)
        assert_close(best.scores[b], expected.best_score)
        assert best.paths[b].tolist() == expected.best_path
        assert_close(hmm.posteriors(sequences)[b], expected.posteriors)
        assert_close(hmm.pair_posteriors(sequences)[b], expected.pairs)
        assert hmm.posterior_decode(sequences)[b].equal(expected.posteriors.argmax(1))
        first, second = hmm.posterior_decode(sequences, pairs=True)[b].T
        assert (3 * first + second).equal(expected.pairs.flatten(1).argmax(1))


def test_left_to_right_allows_just_the_skips_asked_for():
    hmm = untrained(n_states=4, topology="left_to_right", max_skip=1)
    allowed = [[1, 1, 1, 0], [0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1]]
    assert hmm.log_trans.isfinite().int().tolist() == allowed
    assert hmm.log_start.exp().tolist() == [1, 0, 0, 0]


def test_a_sequence_scores_the_same_alone_and_in_a_batch():
    hmm = random_hmm(n_states=5, n_features=13).float()
    sequences = draw(hmm, 300, 1, 400)
    together = hmm.log_prob(sequences)
    assert len(hmm.batches(sequences)) > 1
    assert all(together[b] == hmm.log_prob([sequences[b]])[0] for b in range(0, 300, 17))


@pytest.mark.parametrize("options", TOPOLOGIES)
def test_sampled_paths_have_their_enumerated_probabilities(options):
    hmm = random_hmm(**options)
    log_end = hmm.transitions().log_end[0]
    states = hmm.sample([4, 6] * 10_000).states
    for n_frames, paths in [(4, states[::2]), (6, states[1::2])]:
        with torch.no_grad():
            expected = enumerate_paths(
                torch.zeros(n_frames, 3), hmm.log_trans, hmm.log_start, log_end
            )
        visits = torch.nn.functional.one_hot(torch.stack(paths), 3).double()
        pairs = torch.einsum("pti,ptj->tij", visits[:, :-1], visits[:, 1:]) / len(paths)
        assert_close(pairs, expected.pairs, atol=0.02, rtol=0)
        assert not pairs[expected.pairs == 0].any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")
@pytest.mark.parametrize("topology", ["ergodic", "left_to_right"])
@pytest.mark.parametrize("chunk", [1 << 22, 1000], ids=["whole", "in chunks"])
def test_the_back_ends_draw_the_same_paths(topology, chunk, monkeypatch):
    monkeypatch.setattr("hmmtorch.kernels.reference.sampling._CHUNK_ELEMENTS", chunk)
    hmm, drawn = ht.HMM(ht.Categorical(5, 3), topology, force_end=True), []
    for name in ("reference", "numba", "triton"):
        with ht.use_backend(name):
            drawn.append(hmm.sample([5, 70, 12], generator=torch.Generator().manual_seed(0))[1])
    assert_close(drawn[1], drawn[0])
    assert_close(drawn[2], drawn[0])


def test_a_long_sample_takes_only_allowed_arcs_and_follows_its_generator():
    hmm = random_hmm(topology=RING)
    first, second = (hmm.sample(600_000, generator=torch.Generator().manual_seed(1)) for _ in "12")
    assert RING[first.states[:-1], first.states[1:]].all()
    assert first.frames.equal(second.frames)


def test_a_sequence_too_short_for_a_forced_end_is_impossible():
    hmm = random_hmm(topology="left_to_right", max_skip=0, force_end=True)
    short = [torch.zeros(2, 2)]
    assert hmm.log_prob(short).item() == -math.inf
    assert hmm.viterbi(short).paths[0].tolist() == [-1, -1]
    assert hmm.posterior_decode(short)[0].tolist() == [-1, -1]
    with pytest.raises(ht.InputError, match="No path of 2 frames"):
        hmm.sample(2)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: torch.optim.SGD(p, lr=0.02, momentum=0.5, weight_decay=0.01),
        lambda p: torch.optim.AdamW(p, lr=0.05),
        lambda p: torch.optim.LBFGS(p, max_iter=2, line_search_fn="strong_wolfe"),
    ],
)
@pytest.mark.parametrize("form", ["full", "categorical"])
def test_any_optimiser_raises_the_likelihood_and_keeps_forbidden_arcs(make, form):
    sequences = draw(random_hmm(form, topology=RING), 10)
    hmm = untrained(form, topology=RING)
    optimizer = make(hmm.parameters())

    def loss():
        optimizer.zero_grad()
        value = -hmm.log_prob(sequences).mean() / 20
        value.backward()
        return value

    losses = [optimizer.step(loss).item() for _ in range(10)]
    assert losses[-1] < losses[0]
    assert hmm.log_trans.isfinite().equal(RING)
    assert_close(hmm.log_trans.exp().sum(1), torch.ones(3))


def test_gradients_reach_the_frames():
    hmm, frames = random_hmm(), [torch.randn(n, 2).double().requires_grad_() for n in (3, 5)]
    assert torch.autograd.gradcheck(lambda *x: hmm.log_prob(x), frames)


def test_state_dict_and_to_carry_the_whole_model():
    source = random_hmm(topology=RING)
    sequences = draw(source, 5)
    copy = untrained().double()
    copy.load_state_dict(source.state_dict())
    assert copy.initialized
    assert_close(copy.log_prob(sequences), source.log_prob(sequences))
    assert_close(copy.to(torch.float32).log_prob(sequences), source.log_prob(sequences).float())


def test_arrays_lists_and_views_are_all_sequences():
    hmm = random_hmm(n_features=1)
    values = np.arange(6.0)
    frozen = values.copy()
    frozen.flags.writeable = False
    kinds = [
        values,
        values[:, None],
        values.tolist(),
        values[::-1].copy()[::-1],
        frozen,
        range(6),
        values.astype(">f8"),
    ]
    for a, b in itertools.pairwise(hmm.log_prob(kinds)):
        assert a == b


@pytest.mark.parametrize(
    ("sequences", "message"),
    [
        ([], "at least one"),
        (np.zeros((5, 2)), r"Pass \[array\]"),
        ([1.0, 2.0], "single numbers"),
        ([np.zeros((4, 2)), np.zeros((0, 2))], r"sequences\[1\] has shape \(0, 2\)"),
        ([np.zeros((4, 2)), np.zeros((4, 3))], r"sequences\[1\] has 3 features"),
        ([np.zeros((9, 2)), [[0, 0], [0, math.nan]]], r"sequences\[1\], frame 1: it holds NaN"),
        ([[["a", "b"]]], r"sequences\[0\] is not an array.* frame 0"),
    ],
)
def test_bad_sequences_are_named(sequences, message):
    with pytest.raises(ht.InputError, match=message):
        random_hmm().log_prob(sequences)


@pytest.mark.parametrize("symbol", [6, -1, 0.5])
def test_a_bad_symbol_is_named(symbol):
    with pytest.raises(ht.InputError, match=f"frame 1: {symbol} is not a symbol from 0 to 5"):
        random_hmm("categorical").log_prob([[0, symbol]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"topology": "bakis"}, "topology must be one of"),
        ({"topology": torch.ones(2, 2)}, r"must be \(3, 3\)"),
        ({"transition_probs": torch.ones(3, 3)}, "Row 0 of transition_probs sums to 3"),
        ({"topology": RING, "transition_probs": torch.ones(3, 3) / 3}, "topology forbids"),
        ({"start_probs": [0.5, 0.5]}, "start_probs must have shape"),
    ],
)
def test_a_bad_graph_is_named(options, message):
    with pytest.raises(ht.InputError, match=message):
        untrained(**options)
