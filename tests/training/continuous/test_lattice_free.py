"""The loss that trains a large-vocabulary model, against sums made from its definition."""

import copy
import itertools

import pytest
import torch
from toy_speech import QUICK, large_transcriber, sentences, transcriber

import hmmtorch as ht

DATA, TEXTS, _ = sentences(40, noise=1.5)
BACK_OFF = 1e-4


@pytest.fixture(scope="module")
def trained():
    """Its trigrams are more than the word graph can hold, so the competitors are lattice-free."""
    model = large_transcriber(speaker_adaptive=False, acoustic_scale=0.1)
    ht.fit(model, DATA, TEXTS, **QUICK)
    return model.requires_grad_(True)


class Watched(ht.MMI):
    """Keeps each sequence's loss, and the frames that the Gaussians were given for it."""

    def __init__(self):
        super().__init__()
        self.found = {}

    def measure(self, model, batch):
        seen = []
        with model.emissions.register_forward_pre_hook(lambda _, x: seen.append(x[0])):
            losses, scores = super().measure(model, batch)
        for row, (index, n) in enumerate(zip(batch.indices, batch.lengths, strict=True)):
            self.found[index] = losses[row].item(), batch.frames[row, :n], seen[-1][row, :n]
        return losses, scores


def measured(model, **options):
    objective = Watched()
    ht.fit_discriminative(
        copy.deepcopy(model), DATA, TEXTS, objective=objective, epochs=0, **options
    )
    return [objective.found[index] for index in range(len(DATA))]


@torch.no_grad()
def expected_losses(model, frames, boost):
    """By products of dense matrices, in float64."""
    size, phones = model.emissions.n_states, torch.tensor(model.units.phone_numbers())
    aligned = model.batches(DATA, TEXTS).each(lambda x: (y[y >= 0] for y in model.best_states(x)))
    visits, counts = (
        [x.unique_consecutive().tolist() for x in aligned],
        torch.zeros(size + 1, size + 1),
    )
    for before, after in (x for own in visits for x in itertools.pairwise([-1, *own, -1])):
        counts[before, after] += 1
    follows = (1 - BACK_OFF) * counts / counts.sum(1, keepdim=True).clamp(min=1) + BACK_OFF / size
    follows, (stay, leave) = follows.double(), (0.1 * model.transitions()).double().exp().T
    onward, ends = leave[:, None] * follows[:-1, :-1], leave * follows[:-1, -1]

    def total(start, steps, end, weights):
        mass = start * weights[0]
        for row in weights[1:]:
            mass = mass @ steps * row
        return (mass @ end).log()

    for x, states, own in zip(frames, aligned, visits, strict=True):
        scores = 0.1 * model.emissions(x[None])[0].double()
        weights = (scores + boost * (phones != phones[states, None])).exp()
        everything = total(follows[-1, :-1], onward + stay.diag(), ends, weights)
        steps, places = stay[own].diag() + onward[own[:-1], own[1:]].diag(1), torch.eye(len(own))
        first, last = places[0].double() * follows[-1, own[0]], places[-1].double() * ends[own[-1]]
        yield float(everything - total(first, steps, last, weights[:, own]))


def test_by_default_the_loss_is_over_the_alignments_bigram_boosted_by_a_tenth(trained):
    losses, _, frames = zip(*measured(trained), strict=True)
    assert losses == pytest.approx(list(expected_losses(trained, frames, 0.1)), abs=2e-3)


def test_by_default_the_noise_is_nearly_half_a_gaussians_deviation(trained):
    noise = torch.cat([noisy - clean for _, clean, noisy in measured(trained)])
    deviations = trained.emissions.covariances[:, 0].mean(0).sqrt()
    assert (noise.std(0) / deviations).tolist() == pytest.approx([0.45] * 4, abs=0.04)


@pytest.mark.parametrize("boost", [0.0, 0.3])
def test_boosting_and_noise_are_settings(trained, boost):
    losses, clean, noisy = zip(*measured(trained, frame_boost=boost, feature_noise=0), strict=True)
    assert all(map(torch.equal, clean, noisy))
    assert losses == pytest.approx(list(expected_losses(trained, clean, boost)), abs=2e-3)


def test_the_settings_are_refused_where_they_would_do_nothing():
    ht.fit(model := transcriber(), DATA, TEXTS, **QUICK)
    with pytest.raises(ht.InputError, match="feature_noise needs a LargeVocabularyTranscriber"):
        ht.fit_discriminative(model, DATA, TEXTS, feature_noise=0.1)
    with pytest.raises(ht.InputError, match="frame_boost must be a number of at least 0"):
        ht.fit_discriminative(model, DATA, TEXTS, frame_boost=-1)


@pytest.mark.filterwarnings("ignore:The exact search holds only bigrams")
def test_a_models_answers_do_not_depend_on_its_being_trained(trained):
    model, answers = copy.deepcopy(trained), []
    (own,) = model.batches(DATA[:2], TEXTS[:2])

    class Asking(ht.MMI):
        def measure(self, model, batch):
            answers.append(model.hypothesis_scores(own))
            scores = model.hypothesis_scores(batch)  # As an objective of the first releases may.
            return self.losses(scores, batch), scores

    before = model.hypothesis_scores(own)
    (epoch,) = ht.fit_discriminative(model, DATA, TEXTS, objective=Asking(), epochs=0)
    assert answers
    assert all(x.equal(before) for x in answers)
    assert epoch.loss == pytest.approx(sum(x for x, _, _ in measured(trained)) / len(DATA))
