"""``MMILoss`` against enumeration of every path, ``gradcheck`` and torch's CTC loss."""

import functools
import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from torch.nn.functional import ctc_loss
from torch.testing import assert_close
from torch.utils.data import DataLoader

import hmmtorch as ht
from hmmtorch.batching.spans import Span
from hmmtorch.decoding import phone_graphs
from hmmtorch.decoding.trees import TreeUnits
from hmmtorch.decoding.units import Units
from hmmtorch.models.alignment import Alignment

# "x x" can be said as "a b a" in two ways, and "x y" has the phones of other sentences.
LEXICON = ht.Lexicon({"x": ["a", "a b", "b a"], "y": "b", "z": "c c"})
TRANSCRIPTS = ["x y", "y y x", "x", "x x y"] * 15  # None has the phone c.
TEXTS = ["x x", "y y", "z", "x y x", ""]


def trained(units):
    return ht.Transcriber(ht.GaussianMixture(units.total_states, 1, 1), LEXICON, context=units)


def trees():
    """The middle state of a depends on what follows, and that of b on what precedes and where."""
    questions = [(2, ["b"]), (0, ["a", "b"]), (3, ["final", "alone"])]
    splits = [(0, ~11, ~19), (1, 2, ~14), (2, ~20, ~21)]
    roots = [~10, 0, ~12, ~13, 1, ~15, ~16, ~17, ~18]
    return trained(TreeUnits(["a", "b", "c"], 3, questions, splits, roots))


def within_words():
    rows = [["", "a", "", 9, [1]], ["", "a", "b", 5, [2]], ["", "b", "", 9, [3]]]
    return trained(Units(["a", "b", "c"], 1, "right", [*rows, ["", "c", "", 1, [4]]]))


CONTEXTS = {"none": lambda: "none", "left": lambda: "left", "trees": trees, "words": within_words}
KINDS = list(itertools.product(["chain", "ctc"], CONTEXTS))


@functools.cache
def loss_of(topology="chain", context="none", **options):
    context = CONTEXTS[context]()
    return ht.MMILoss(LEXICON, TRANSCRIPTS, topology=topology, context=context, **options)


def random_scores(criterion, *shape, scale=2.0):
    generator = torch.Generator().manual_seed(0)
    return scale * torch.randn(*shape, criterion.n_outputs, generator=generator).double()


def ways_to_say(criterion, text):
    """The set of sequences of symbols, from every choice of pronunciations and silences."""
    ngram, words = criterion._ngram, text.split()
    pauses = [(), (("",),)] if criterion.topology == "chain" else [()]
    return {
        tuple(ngram.spelled(sum(((x, *y) for x, y in zip(said, rest, strict=True)), first)))
        for said in itertools.product(*(LEXICON.pronunciations[x] for x in words))
        for first, *rest in itertools.product(pauses, repeat=len(words) + 1)
    }


def frame_paths(criterion, symbols, size):
    """Each sequence of ``size`` outputs for ``symbols``, by the topology's definition."""
    ngram = criterion._ngram
    outputs, phones = ngram.outputs[list(symbols)].tolist(), ngram.bigram.phones[list(symbols)]
    for starts in itertools.combinations(range(size), len(symbols)):
        lengths = np.diff([*starts, size]).tolist()
        if criterion.topology == "chain":
            if starts[:1] == (0,):
                yield [x for (a, b), n in zip(outputs, lengths) for x in [a] + [b] * (n - 1)]  # noqa: B905
            continue
        repeats = [*(phones[1:] == phones[:-1]), False]
        for held in itertools.product(*map(range, np.subtract(lengths, repeats[: len(lengths)]))):
            parts = zip(outputs, lengths, held, strict=True)
            path = [x for (a, _), n, k in parts for x in [a] * (k + 1) + [0] * (n - k - 1)]
            yield [0] * (size - len(path)) + path


def enumerated(criterion, scores, sequences):
    """The log sum over all the paths of ``sequences`` of symbols."""
    ngram, paths, priors = criterion._ngram, [], []
    for symbols in sequences:
        own = np.array([ngram.boundary, *symbols, ngram.boundary])
        prior = ngram.bigram.log_probs(own[:-1], own[1:]).sum()
        found = list(frame_paths(criterion, symbols, len(scores))) if prior > -math.inf else []
        paths, priors = paths + found, priors + [prior] * len(found) if found else priors
    totals = scores[range(len(scores)), torch.tensor(paths).view(-1, len(scores)).long()].sum(1)
    return (totals + torch.tensor(priors).double()).logsumexp(0)


@pytest.mark.parametrize("backend", ["numba", "reference"])
@pytest.mark.parametrize(("topology", "context"), KINDS)
def test_the_loss_and_its_gradient_equal_enumeration(topology, context, backend):
    criterion = loss_of(topology, context)
    size, symbols = 3 if (topology, context) < ("chain", "o") else 4, criterion._ngram.boundary
    scores = random_scores(criterion, size).requires_grad_()
    every = (x for n in range(size + 1) for x in itertools.product(range(symbols), repeat=n))
    own = torch.stack([enumerated(criterion, scores, ways_to_say(criterion, x)) for x in TEXTS])
    expected = enumerated(criterion, scores, every) - own
    with ht.use_backend(backend):
        found = criterion(scores.expand(len(TEXTS), -1, -1), [size] * len(TEXTS), TEXTS)
    assert expected.isfinite().all()
    assert_close(found, expected)
    assert_close(
        *(torch.autograd.grad(x @ torch.arange(5.0).double(), scores) for x in (found, expected))
    )


@pytest.mark.parametrize(("topology", "context"), KINDS)
def test_longer_numerators_equal_enumeration(topology, context):
    criterion, texts = loss_of(topology, context), ["x x x", "x z y", "y x y x"]
    scores = random_scores(criterion, 7)
    own = torch.stack([enumerated(criterion, scores, ways_to_say(criterion, x)) for x in texts])
    totals = criterion(scores.expand(3, -1, -1), [7] * 3, texts) + own
    assert_close(totals, totals[:1].expand(3))


@pytest.mark.parametrize(("topology", "context"), [("chain", "left"), ("ctc", "none")])
def test_the_posteriors_of_all_sentences_sum_to_one(topology, context):
    """With no look inside. Silence is a word here, since an optional one would be counted twice."""
    lexicon = ht.Lexicon({"a": "a", "b": "b"})
    criterion = ht.MMILoss(lexicon, ["a b a", "b b"] * 30, topology=topology, context=context)
    texts = [" ".join(x) for n in range(5) for x in itertools.product("ab", repeat=n)]
    scores = random_scores(criterion, 4)
    if topology == "chain":
        scores[:, :4] = -math.inf  # Silence and garbage.
    losses = criterion(scores.expand(len(texts), -1, -1), [4] * len(texts), texts)
    assert float((-losses).exp().sum()) == pytest.approx(1.0, abs=1e-12)


def test_the_phone_model_is_a_smoothed_trigram_of_the_transcripts():
    lexicon = ht.Lexicon({x: x for x in "abc"})
    criterion = ht.MMILoss(lexicon, ["a b c"] * 300 + ["c b a"] * 100, topology="ctc")
    texts = ["a b c", "c b a", "a b a", "a c a"]
    probs = (-criterion(torch.zeros(4, 3, 4), [3] * 4, texts)).exp().tolist()
    assert probs[:2] == pytest.approx([0.75, 0.25], abs=0.02)
    assert 0 < probs[3] < probs[2] < 0.002  # A bigram would give the third 3 / 16.
    bigram = criterion._ngram.bigram
    symbols = np.arange(len(bigram.phones))
    assert np.exp(bigram.log_probs(symbols[:, None], symbols)).sum(1) == pytest.approx(1.0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ctc_with_no_transcripts_is_torchs(dtype):
    torch.manual_seed(0)
    lexicon = ht.Lexicon({f"w{i}": f"p{i}" for i in range(6)} | {"both": "p1 p1 p0"})
    criterion, sizes = ht.MMILoss(lexicon, topology="ctc"), [40, 1, 0, 17]
    texts = [" ".join(f"w{x}" for x in torch.randint(6, (n,)).tolist()) for n in sizes]
    texts[3] += " both both w0"
    phones = [[y for x in text.split() for y in lexicon.pronunciations[x][0]] for text in texts]
    labels = torch.tensor([1 + lexicon.phones.index(x) for own in phones for x in own])
    scores, lengths = 3 * torch.randn(4, 90, 7, dtype=dtype), torch.tensor([90, 1, 5, 60])
    found = criterion(scores.requires_grad_(), lengths, texts)
    log_probs, counts = scores.double().log_softmax(2).transpose(0, 1), [*map(len, phones)]
    expected = ctc_loss(log_probs, labels, lengths, torch.tensor(counts), reduction="none")
    assert_close(found, expected.to(dtype))
    assert_close(*(torch.autograd.grad(x.sum(), scores) for x in (found, expected)))


@pytest.mark.parametrize("options", [{}, {"leak": 0.1, "output_penalty": 0.01}])
@pytest.mark.parametrize("topology", ["chain", "ctc"])
def test_gradcheck(topology, options):
    criterion = loss_of(topology, **options)
    scores = random_scores(criterion, 2, 6).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: criterion(x, [6, 4], ["x z", "x x"]), scores)


@functools.cache
def large():
    """Its denominator has nodes with more than 64 arcs, which sum probabilities."""
    rng = np.random.default_rng(0)
    lexicon = ht.Lexicon({f"w{i}": " ".join(map(str, rng.integers(70, size=3))) for i in range(99)})
    texts = [" ".join(f"w{x}" for x in rng.integers(99, size=4)) for _ in range(600)]
    return ht.MMILoss(lexicon, texts, context="left", leak=1e-3), texts


@pytest.mark.parametrize("scale", [1, 30, 3000])
def test_float32_is_right_however_far_apart_the_scores_are(scale):
    criterion, texts = large()
    scores, results = random_scores(criterion, 2, 25, scale=scale).float(), []
    scores[0, 3:9, ::3] = -math.inf
    for backend, own in {"numba": scores, "reference": scores.double()}.items():
        with ht.use_backend(backend):
            losses = criterion(own.requires_grad_(), [25, 14], texts[:2])
        results.append([losses.float(), torch.autograd.grad(losses.sum(), own)[0].float()])
    assert_close(*results, rtol=1e-5, atol=1e-4)


def test_the_loss_is_never_negative_and_ignores_a_shift_of_a_frame():
    criterion = loss_of("chain", "left")
    scores = random_scores(criterion, 1, 9).float().requires_grad_()
    optimizer = torch.optim.Adam([scores], 1.0)
    for _ in range(60):
        optimizer.zero_grad()
        (loss := criterion(scores, [9], ["x x z"])).backward()
        assert loss >= 0
        assert_close(
            loss, criterion(scores + 20 * torch.randn(9, 1), [9], ["x x z"]), atol=1e-4, rtol=0
        )
        optimizer.step()
    assert loss < 1e-3


@pytest.mark.parametrize("kind", ["chain", "ctc", "plain ctc"])
def test_a_sequence_depends_on_nothing_but_its_own_frames(kind):
    options = {"boost": 0.1, "output_penalty": 0.01}
    plain = ht.MMILoss(LEXICON, topology="ctc", **options)
    criterion = plain if kind == "plain ctc" else loss_of(kind, leak=0.1, **options)
    lengths, texts = [9, 4, 2, 0, 6], ["x y z", "z", "z z", "", "y"]

    def results(scores, *rest):
        inputs = scores.clone().requires_grad_(), (-scores).requires_grad_()
        losses = criterion(inputs[0], *rest, xent_scores=inputs[1])
        return losses, *torch.autograd.grad(losses.mean() * len(losses), inputs)

    scores = random_scores(criterion, 5, 9)
    scores[torch.arange(9) >= torch.tensor(lengths)[:, None]] = math.nan
    losses, *gradients = results(scores, lengths, texts)
    assert losses[2] == losses[3] == math.inf
    for row in (0, 1, 4):
        alone = results(scores[row : row + 1, : lengths[row]], [lengths[row]], [texts[row]])
        assert_close(
            [x[0] for x in alone], [losses[row], *(x[row, : lengths[row]] for x in gradients)]
        )
    for gradient in gradients:
        assert not gradient[2:4].any()
        assert not gradient[scores.isnan()].any()
    scores[1, 2, -1] = math.nan
    assert criterion(scores, lengths, texts).isnan().tolist() == [False, True, False, False, False]


def test_the_options_follow_their_definitions():
    criterion, inputs = loss_of(), ([4], ["x y"])
    scores, logits = random_scores(criterion, 2, 1, 4)
    own = enumerated(criterion, scores.requires_grad_()[0], ways_to_say(criterion, "x y"))
    (occupancy,), plain = (
        torch.autograd.grad(own, scores, retain_graph=True),
        criterion(scores, *inputs),
    )
    xent = -(occupancy * logits.log_softmax(2)).sum()
    assert_close(loss_of(xent_weight=0.3)(scores, *inputs, xent_scores=logits), plain + 0.3 * xent)
    assert_close(loss_of(output_penalty=0.2)(scores, *inputs), plain + 0.2 * scores.square().sum())
    boosted = scores + 0.5 * (1 - occupancy)
    total = criterion(boosted, *inputs) + enumerated(
        criterion, boosted[0], ways_to_say(criterion, "x y")
    )
    found = loss_of(boost=0.5)(scores, *inputs)
    assert_close(found, total - own)
    assert_close(*(torch.autograd.grad(x, scores) for x in (found, total - own)))


def test_a_leak_lets_a_competitor_jump_to_any_state():
    """The two frames are the first of a and a later one of b, or else they say y."""
    scores = torch.full((1, 2, 10), -math.inf).double()
    scores[0, 0, 4] = scores[0, 0, 6] = scores[0, 1, 7] = 0.0
    odds = [loss_of(leak=x)(scores, [2], ["y"]).expm1().item() for x in (0, 0.01, 0.02)]
    assert odds[0] == pytest.approx(0, abs=1e-12)
    assert odds[2] == pytest.approx(2 * odds[1])
    assert odds[1] > 1e-3


def test_units():
    assert [loss_of(x, y).n_outputs for x, y in KINDS if y != "left"] == [10, 16, 12, 4, 7, 5]
    criterion = ht.MMILoss(LEXICON, ["z"] * 20 + ["y y"] * 5, context="left")
    assert criterion._ngram.units.biphones == [("", "c"), ("c", "c")]
    assert criterion.n_outputs == 2 * (2 + 3 + 2)


def test_an_unknown_word_is_garbage_with_one_warning_or_is_refused():
    with pytest.warns(UserWarning, match="lacks 1 of the transcripts' words, such as 'q'"):
        criterion = ht.MMILoss(LEXICON, ["X, q!"])
    scores = torch.full((2, 3, 10), -math.inf)
    scores[:, 0, 6] = scores[:, 1, 2] = scores[:, 2, 3] = 0.0
    assert criterion(scores, [3, 3], ["y q", "y y"]).tolist() == pytest.approx(
        [0, math.inf], abs=1e-6
    )
    with pytest.warns(UserWarning, match="such as 'r'"):
        criterion.graph("r q")
    with pytest.raises(ht.InputError, match=r"texts\[1\] has the word 'q'"):
        loss_of("ctc")(torch.zeros(2, 3, 4), [3, 3], ["y", "q"])


def aligned(*phones):
    spans = [Span(*x) for x in phones]
    return Alignment(spans, spans, [])


@pytest.mark.parametrize("tolerance", [0, 2, 4])
@pytest.mark.parametrize(("start", "stop"), [(0, None), (4, 14), (9, 15)])
@pytest.mark.parametrize("topology", ["chain", "ctc"])
def test_an_alignment_holds_each_phone_near_its_frames(topology, start, stop, tolerance):
    criterion, phones = loss_of(topology), [("a", 2, 6), ("b", 6, 10), ("a", 14, 16)]
    graph = criterion.aligned_graph(
        aligned(*phones), start, stop, subsampling=2, tolerance=tolerance
    )
    size = ((stop or 20) - start) // 2
    scores = random_scores(criterion, 1, size).requires_grad_()
    logits = 0 * scores
    losses = [criterion(scores, [size], [graph], xent_scores=x) for x in (None, logits)]
    occupancy = 1 / criterion.n_outputs - 10 * torch.autograd.grad(losses[1], logits)[0][0]
    assert 0 <= losses[0] < math.inf
    assert_close(occupancy.sum(1), torch.ones(size).double())
    columns = {"a": [4, 5], "b": [6, 7]} if topology == "chain" else {"a": [1], "b": [2]}
    for (phone, own), t in itertools.product(columns.items(), range(size)):
        frame, spans = start + 2 * t, [x[1:] for x in phones if x[0] == phone]
        if not any(a - tolerance - 2 < frame < b + tolerance for a, b in spans):
            assert occupancy[t, own].sum() < 1e-12
        elif any(a <= frame < b for a, b in spans):
            assert occupancy[t, own].sum() > 1e-9


@pytest.mark.parametrize("topology", ["chain", "ctc"])
def test_a_chunks_posteriors_are_true_ones_even_if_its_phones_repeat(topology):
    """Each path of outputs is forced in turn: it is wholly the numerator's, or not at all."""
    criterion = ht.MMILoss(ht.Lexicon({"a": "a"}), ["a a"], topology=topology)
    alignment = aligned(("a", 0, 2), ("a", 2, 4), ("a", 4, 6))
    graph = criterion.aligned_graph(alignment, 2, 5, subsampling=1, tolerance=2)
    outputs = (4, 5) if topology == "chain" else (0, 1)
    paths = torch.tensor(list(itertools.product(outputs, repeat=3)))
    scores = torch.eye(criterion.n_outputs).double()[paths].log().requires_grad_()
    totals = []
    original = ht.training.mmi_loss.totals
    with pytest.MonkeyPatch.context() as patch:  # Before the loss is clamped at zero.
        patch.setattr(
            ht.training.mmi_loss, "totals", lambda *x: totals.append(original(*x)) or totals[-1]
        )
        criterion(scores, [3] * 8, [graph] * 8)
    gaps = (totals[1] - totals[0])[totals[0].isfinite()]
    assert len(gaps) >= 4
    assert gaps.min() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_dtypes(dtype):
    criterion = pickle.loads(pickle.dumps(loss_of())).to(dtype)
    scores = random_scores(criterion, 1, 9).to(dtype).requires_grad_()
    with torch.autocast("cpu"):
        loss = criterion(scores, [9], ["x z"])
    loss.backward()
    assert (loss.dtype, scores.grad.dtype) == (torch.promote_types(dtype, torch.float32), dtype)
    assert_close(loss, loss_of()(scores.double(), [9], ["x z"]).to(loss.dtype))


def test_a_compiled_step_may_call_it():
    criterion = ht.MMILoss(LEXICON, TRANSCRIPTS)
    scores = random_scores(criterion, 1, 9).requires_grad_()

    def step(scores):
        return criterion(scores.tanh(), [9], ["x z"]).mean()

    losses = torch.compile(step, backend="eager")(scores), step(scores)
    assert_close(*(torch.autograd.grad(x, scores) for x in losses))


def test_graphs_are_compiled_in_workers_and_kept(monkeypatch):
    criterion = ht.MMILoss(LEXICON, TRANSCRIPTS)
    scores, calls = random_scores(criterion, 5, 9), Counter()
    graphs = list(DataLoader(TEXTS, None, num_workers=1, collate_fn=criterion.graph))
    compile_graph = phone_graphs.numerator
    monkeypatch.setattr(
        phone_graphs, "numerator", lambda *x: calls.update(x[1:]) or compile_graph(*x)
    )
    found = criterion(scores, [9] * 5, graphs)
    assert not calls
    for _ in range(2):
        assert_close(criterion(scores, [9] * 5, TEXTS), found)
    assert list(calls.values()) == [1] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x(torch.zeros(1, 3, 9), [3], ["x"]), r"\(batch, frames, 10\), not \(1, 3, 9\)"),
        (lambda x: x(torch.zeros(1, 3, 10).long(), [3], ["x"]), "floats, not of torch.int64"),
        (lambda x: x(torch.zeros(1, 3, 10), [4], ["x"]), r"lengths\[0\] is 4"),
        (lambda x: x(torch.zeros(1, 3, 10), [-1], ["x"]), r"lengths\[0\] is -1"),
        (lambda x: x(torch.zeros(1, 3, 10), [3, 3], ["x"]), "lengths must be 1 integers"),
        (lambda x: x(torch.zeros(1, 3, 10), [3], "x"), "texts must be a list of 1"),
        (lambda x: x(torch.zeros(1, 3, 10), [3], [7]), r"texts\[0\] must be a string"),
        (lambda x: x(torch.zeros(1, 3, 10), [3], [loss_of("ctc").graph("x")]), "other units"),
        (lambda x: x(y := torch.zeros(1, 3, 10), [3], ["x"], xent_scores=y[0]), "xent_scores must"),
        (lambda x: x(torch.zeros(1, 3, 10), [3], [ht.MMILoss(LEXICON).graph("x")]), "transcripts"),
        (lambda x: x(torch.zeros(1, 3, 10), None, ["x"]), "lengths must be 1 integers"),
        (lambda x: x.aligned_graph(None, subsampling=1), "alignment must be from"),
        (lambda x: x.aligned_graph(aligned(("q", 0, 2)), subsampling=1), "the phone 'q'"),
        (lambda _: ht.MMILoss(LEXICON, "x y"), "not one string"),
        (lambda _: ht.MMILoss(LEXICON, []), "transcripts is empty"),
        (lambda _: ht.MMILoss(LEXICON, context="left"), "context needs transcripts"),
        (lambda _: ht.MMILoss(LEXICON, ["x"], context="both"), "'both'"),
        (lambda _: ht.MMILoss(ht.Lexicon({"q": "q"}), ["q"], context=trees()), "context lacks"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ht.InputError, match=message):
        call(loss_of())
