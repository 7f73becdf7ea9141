import copy
import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_speech import QUICK, large_transcriber, sentences, transcriber

import hmmtorch as ht
from hmmtorch.decoding.networks import Node
from hmmtorch.decoding.trees import TreeUnits
from hmmtorch.decoding.word_counts import WordCounts
from hmmtorch.emissions.gaussian import transforms
from hmmtorch.features.reduction import class_moments, lda
from hmmtorch.models.aligning.misfit import misfits
from hmmtorch.models.alignment import Path
from hmmtorch.training.continuous import stages
from hmmtorch.training.continuous.lattice_free import StateBigram
from hmmtorch.training.continuous.tree_growing import grow_trees
from hmmtorch.workflows import Discriminative, Recipe


@pytest.fixture(scope="module")
def trained():
    """A word in every fifth sentence is outside the lexicon."""
    data, texts, _ = sentences(120)
    texts[::5] = [x.replace("dad", "Daddy,") for x in texts[::5]]
    model = large_transcriber(2)
    ht.fit(model, data, texts, speakers=[i % 3 for i in range(120)], **QUICK)
    return model


def test_new_sentences_are_recognised_and_timed(trained, tmp_path):
    data, texts, spans = sentences(20, seed=1)
    ht.save(trained, tmp_path / "model")
    model = ht.load(tmp_path / "model")
    assert model.predict(data) == texts
    assert model.decide(data) == trained.decide(data)
    for found, alignment, true in zip(
        model.transcribe(data), model.align(data, texts), spans, strict=True
    ):
        assert [x[:3] for x in found] == alignment.words
        assert np.abs([x[1:3] for x in found] - np.array([x[1:] for x in true])).max() <= 3


def test_an_unknown_word_is_aligned_whatever_the_case_and_punctuation(trained):
    data, _, spans = sentences(60, seed=2)
    pairs = zip(data, spans, strict=True)
    frames, true = next(x for x in pairs if [y[0] == "dad" for y in x[1]] == [False, True, False])
    (found,) = trained.align([frames], [f'"{true[0][0].upper()}, mum... {true[2][0].title()}!"'])
    assert [x.label for x in found.words] == [true[0][0], "mum", true[2][0]]
    assert np.abs([x[1:] for x in found.words] - np.array([x[1:] for x in true])).max() <= 4


def test_a_speakers_transform_undoes_a_change_of_voice(trained):
    data, texts, _ = sentences(60, seed=3)
    data = [x @ torch.tensor([[0.6, 0.3, 0], [-0.3, 0.6, 0], [0, 0, 0.7]]) + 0.5 for x in data]
    fixed = copy.deepcopy(trained)
    fixed.speaker_adaptive = False
    adapted = trained.adapted_sequences(data, ["one"] * 60)
    with torch.no_grad():
        gain = trained.log_prob(adapted, texts) - fixed.log_prob(data, texts)
    assert gain.sum() > sum(map(len, data))
    assert trained.predict(adapted) == texts


def test_training_resumes_after_any_stage(monkeypatch, tmp_path):
    data, texts, _ = sentences(30)

    def fit(**options):
        ht.fit(model := large_transcriber(), data, texts, **QUICK, **options)
        return model.state_dict()

    def stop(_):
        raise KeyboardInterrupt

    for done, next_stage in itertools.pairwise(["monophones", "triphones", "project", "adapt"]):
        with monkeypatch.context() as patch:
            patch.setattr(stages._Stages, next_stage, stop)
            with pytest.raises(KeyboardInterrupt):
                fit(resume=tmp_path)
        monkeypatch.setattr(stages._Stages, done, None)  # It must not be run again.
    resumed = fit(resume=tmp_path)
    monkeypatch.undo()
    assert_close(resumed, fit())


def test_mmi_with_no_word_graph_raises_the_transcripts_posterior():
    data, texts, _ = sentences(60, noise=1.5)
    ht.fit(model := large_transcriber(), data, texts, **QUICK)
    assert not model.word_graphs().is_small()
    model.emissions.means = 0.4 * model.emissions.means + 0.6 * model.emissions.center  # Blurred.
    options = {"epochs": 3, "batch_size": 8, "held_out": (data, texts)}
    epochs = ht.fit_discriminative(model, data, texts, **options, progress=False)
    assert 0 < epochs[-1].held_out_loss < 0.95 * epochs[0].held_out_loss


def test_the_state_bigram_equals_enumeration():
    counts, scores = torch.randint(3, (4, 4)).float(), torch.randn(1, 5, 3, requires_grad=True)
    counts.fill_diagonal_(0)
    bigram, moves, lengths = (
        StateBigram(counts, [0, 0, 1]),
        torch.randn(3, 2).log_softmax(1).requires_grad_(),
        torch.tensor([5]),
    )
    probs, (stay, leave) = bigram._log_probs.exp(), moves.exp().T
    steps = leave[:, None] * probs[:3, :3] + stay.diag()
    weights = {
        x: probs[3, x[0]] * steps[x[:-1], x[1:]].prod() * leave[x[-1]] * probs[x[-1], 3]
        for x in itertools.product(range(3), repeat=5)
    }
    weights = {x: weight * scores[0, range(5), x].sum().exp() for x, weight in weights.items()}
    own = sum(y for x, y in weights.items() if [k for k, _ in itertools.groupby(x)] == [2, 0, 1])
    boosts = bigram.boosted(scores, np.array([[2, 2, 0, 1, 1]]), 0.1) - scores
    assert (boosts[0] > 0).tolist() == [[True, True, False]] * 2 + [[False, False, True]] * 3
    inputs = scores, moves, lengths
    found = bigram.total(*inputs) - bigram.along(*inputs, [np.array([2, 0, 1])])
    expected = (sum(weights.values()) / own).log()
    assert found.item() == pytest.approx(expected.item(), abs=1e-3)
    gradients = (torch.autograd.grad(x, (scores, moves)) for x in (found, expected))
    assert_close(*gradients, atol=1e-3, rtol=0)


def test_trees_find_the_context_that_matters_and_extend_it_to_unseen_ones():
    """p lowers the vowel after it. So should t, which sounds like p and is never heard there."""
    means = {"": 0.0, "p": 2.0, "t": 2.1, "m": -2.0, "n": -2.1, "a": 4.0}
    contexts = [("", x, "", "alone", i) for x in means for i in range(2)]
    contexts += [(x, "a", y, "internal", i) for x in "pmn" for y in "ptmn" for i in range(2)]
    centres = np.array([means[x[1]] - 3 * (x[0] == "p" and not x[4]) for x in contexts])
    sums = 200 * np.stack([np.ones_like(centres), centres, centres**2 + 1], 1)
    units = grow_trees(TreeUnits(list("amnpt"), 2), contexts, sums, 50, 100)
    assert len(units.splits) == 1
    assert units.phone_numbers() == [-1] * 5 + [-2] * 5 + [0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4]
    first = {x: units.state((x, "a", "p", "internal", 0)) for x in "ptmn"}
    assert first["m"] == first["n"] != first["p"] == first["t"]


def test_lda_equals_scikit_learns():
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    classes = torch.arange(600) % 4
    x = (torch.randn(600, 5) @ torch.randn(5, 5) + torch.randn(4, 5)[classes]).double()
    ours = lda(*class_moments(x, classes, 4), 3).T
    theirs = LinearDiscriminantAnalysis(solver="eigen").fit(x, classes).scalings_[:, :3].T
    assert np.abs(ours.numpy()) == pytest.approx(np.abs(theirs), abs=0.03 * np.abs(theirs).max())


def test_mllt_removes_a_correlation_that_every_state_shares():
    states, mixing = torch.arange(9000) % 3, torch.tensor([[1.0, 0.8], [0.3, 1.0]])
    spreads = torch.tensor([[1.0, 0.3], [0.3, 1.0], [0.6, 0.6]])
    frames = (torch.randn(9000, 2) * spreads[states] + states[:, None]) @ mixing
    mixture = ht.GaussianMixture.from_parameters(torch.zeros(3, 2), torch.ones(3, 2)).float()
    for _ in range(5):
        mixture.means = torch.stack([frames[states == i].mean(0) for i in range(3)])[:, None]
        mixture.covariances = torch.stack([frames[states == i].var(0) for i in range(3)])[:, None]
        with torch.no_grad():
            sums = transforms.mllt_statistics(mixture, frames, states)
        frames = frames @ transforms.apply_mllt(mixture, sums).T
    for state in range(3):
        assert abs(frames[states == state].T.corrcoef()[0, 1]) < 0.06
        assert_close(mixture.means[state, 0], frames[states == state].mean(0), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("“Well-known,” he said\u2014twice.", "WELL KNOWN HE SAID TWICE"),
        ("Don\u2019t 'said' 'em", "DON'T SAID 'EM"),
        ("Mr. X-ray, a.m. -- ?", "MR X-RAY A.M."),
        ("[laughter]. <unk> Zorp's!", "[laughter] <unk> Zorp's"),
        ("CAFE\u0301 us US", "café us US"),
    ],
)
def test_transcripts_are_matched_whatever_their_case_and_punctuation(text, expected):
    words = "WELL KNOWN HE SAID TWICE DON'T 'EM MR X-RAY A.M. café us US"
    assert " ".join(ht.Lexicon.of_whole_words(words.split()).match(text.split())) == expected


def test_bad_sizes_are_named():
    with pytest.raises(ht.InputError, match="at most the 3 spliced"):
        large_transcriber(splice=0)


def test_a_projection_may_keep_the_number_of_features():
    data, texts, _ = sentences(80)
    data = [torch.cat([x, torch.randn(len(x), 1)], 1) for x in data]
    ht.fit(model := large_transcriber(n_inputs=4), data[:60], texts[:60], **QUICK)
    assert model.predict(data[60:]) == texts[60:]
    assert model.predict(model.adapted_sequences(data, ["one"] * 80)[60:]) == texts[60:]
    with pytest.raises(ht.InputError, match="projects 4 features to 4"):
        ht.adapt(model, data)


def test_adapted_frames_are_recognised_as_plain_tensors(trained):
    data, texts, _ = sentences(20, seed=1)
    assert trained.predict([x.numpy() for x in ht.adapt(trained, data)][5:]) == texts[5:]


def test_a_plain_transcriber_refuses_mmi_on_a_large_graph_before_it_is_trained(monkeypatch):
    monkeypatch.setattr(ht.limits, "GRAPH_STATES", 3)
    recipe = Recipe(discriminative=Discriminative())
    recipe.check(large_transcriber())
    with pytest.raises(ht.InputError, match="use LargeVocabularyTranscriber"):
        recipe.check(transcriber(1, 3))


def test_silence_takes_frames_but_leaves_every_state_one():
    phones = [("", 0), ("a", 0), ("a", 1), ("b", 0), ("b", 1), ("", 0), ("c", 0), ("c", 1), ("", 0)]
    nodes = [Node("w", phone, position, False) for phone, position in phones]
    path = Path(nodes, np.zeros(9), np.array([0, 5, 6, 12, 15, 19, 22, 23, 25, 30]))
    assert path.narrowed(2).bounds.tolist() == [0, 7, 8, 12, 15, 17, 23, 24, 25, 30]


def test_a_transcript_of_other_words_or_of_unknown_ones_is_a_poor_fit(trained):
    data, texts, _ = sentences(200, seed=4)
    frames = data[texts.index("bc ab")]
    (batch,) = trained.batches([frames] * 3, ["bc ab", "c c", "what ever"])
    states = trained.best_states(batch).numpy()
    with torch.no_grad():
        found = misfits(trained.emissions, batch.frames, states, states < 0, trained.units.garbage)
        assert [misfit > 1 for misfit in found] == [False, True, True]


def test_phones_that_differ_in_stress_share_a_tree_until_their_frames_differ():
    units, rng = TreeUnits(["AH0", "AH1", "AH2", "IY0", "IY1", "T"], 1), np.random.default_rng(0)
    assert units.total_states == units.first_of_speech + 3
    means = {"AH0": 0, "AH1": 5, "IY0": 9, "IY1": 9, "T": -5}
    frames = [rng.normal(mean, 1, (200, 1)) for mean in means.values()]
    sums = np.array([[len(x), x.sum(), (x**2).sum()] for x in frames])
    grown = grow_trees(units, [("", x, "", "alone", 0) for x in means], sums, 20.0, 10)
    state = {x: grown.states_at([x], 0)[0] for x in units.phones}
    assert state["AH0"] != state["AH1"]
    assert state["IY0"] == state["IY1"]
    assert state["AH2"] in (state["AH0"], state["AH1"])
    assert sorted({*state.values()}) == [*range(units.first_of_speech, grown.total_states)]
    assert dict(grown.states_in_position(0)) == state
    assert grown.root_of("AH2") == "AH0"


def test_training_counts_each_words_pronunciations_and_pauses(trained, tmp_path):
    ht.save(trained, tmp_path / "model")
    _, texts, _ = sentences(120)
    rows = [row for row in ht.load(tmp_path / "model").word_counts.rows if row[0] == "ab"]
    assert sum(row[2] for row in rows) == " ".join(texts).split().count("ab")
    said = [("a", "A", True), ("", "", True), ("the", "DH", True), ("the", "IY", False)]
    nodes = [Node(word, phone, 0, starts) for word, phone, starts in [*said, ("b", "B", True)]]
    counts = WordCounts.summed(20 * WordCounts.said(nodes))
    assert counts.rows[-1] == ["the", "DH IY", 20, 20, 0]
    weights = counts.log_weights("the", [("DH", "AH"), ("DH", "IY")])
    assert [*weights.values()] == pytest.approx([np.log(1 / 21), 0])
    assert counts.silence_prob("the", "b") < 0.05 < counts.silence_prob("x", "y") < 0.9
    assert counts.silence_prob("a", "the") > 0.9


def test_only_the_exact_graph_leaves_out_trigrams_and_it_says_so():
    data, texts, _ = sentences(30)
    model = transcriber(1, 3)
    ht.fit(model, data, texts, **QUICK)
    with pytest.warns(UserWarning, match="leaves out .* n-grams of higher orders"):
        ht.fit_discriminative(model, data, texts, epochs=1, progress=False)
    assert model.language_model.n_longer
    assert model.predict(data) == texts


@pytest.mark.filterwarnings("error")
def test_a_nan_frame_has_its_own_number_and_projected_frames_draw_a_warning():
    model, frames = large_transcriber(speaker_adaptive=False), torch.randn(40, 3)
    data, texts, _ = sentences(30)
    ht.fit(model, data, texts, **QUICK)
    model.predict(ht.adapt(model, data[:2], n_iter=1)[::-1])
    with pytest.warns(UserWarning, match="have 4 features, but the model's input has 3"):
        model.predict([torch.randn(40, 4)])
    frames[17, 1] = torch.nan
    with pytest.raises(ht.InputError, match=r"sequences\[1\], frame 17: it holds NaN"):
        model.predict([data[0], frames])
