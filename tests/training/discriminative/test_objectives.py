import copy
import math

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close
from toy_models import untrained, words

import hmmtorch as ht
from hmmtorch.batching.batches import Batch

SCORES = torch.tensor([[1.0, 2.0, -0.5, -math.inf]], dtype=torch.float64)
BY_HAND = [
    (ht.MMI(), math.log(1 + math.exp(1) + math.exp(-1.5))),
    (ht.BoostedMMI(boost=0.5), math.log(1 + math.exp(1.5) + math.exp(-1))),
    (ht.Corrective(margin=1), 2.0),
    (ht.Corrective(margin=2), 3.5),
    (
        ht.MCE(sharpness=2, margin=0.5),
        1 / (1 + math.exp(-0.5) / math.sqrt((math.exp(2) + math.exp(-3)) / 3)),
    ),
]
OBJECTIVES = [ht.MMI(), ht.BoostedMMI(), ht.Corrective(), ht.MCE(), ht.MDI()]


def name(value):
    return type(value).__name__


@pytest.mark.parametrize(("objective", "expected"), BY_HAND, ids=name)
def test_a_loss_worked_by_hand(objective, expected):
    assert objective(SCORES, Batch(None, None, torch.tensor([0]), None)).item() == pytest.approx(
        expected
    )


@pytest.mark.parametrize("objective", OBJECTIVES, ids=name)
def test_gradcheck_through_the_model(objective):
    sequences, labels, sources = words(1, spread=0.5)
    model = ht.Recognizer.from_hmms(sources)
    objective = ht.MDI(n_steps=60) if isinstance(objective, ht.MDI) else objective
    objective.prepare(model)
    (batch,) = model.batches([x[:5] for x in sequences], labels)
    # gradcheck perturbs the parameters in place.
    assert torch.autograd.gradcheck(
        lambda *_: objective.measure(model, batch)[0],
        list(model.parameters()),
        fast_mode=True,
        atol=1e-4,
    )


@pytest.mark.parametrize("objective", OBJECTIVES, ids=name)
def test_each_lowers_its_loss_beside_sequences_with_no_rival_or_no_path(objective):
    sequences, labels, sources = words(8, spread=0.5)
    sources["c"] = ht.HMM(sources["c"].emissions, "left_to_right")
    data = [*sequences, sequences[0][:1], sequences[0][:1]], [*labels, "a", "c"]
    model = ht.Recognizer.from_hmms(sources)
    (batch,) = model.batches(*data)
    before = ht.fit_discriminative(model, *data, objective=objective, batch_size=8)[0].loss
    assert objective.measure(model, batch)[0].mean() < before - 0.03 * abs(before)
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def mdi(emissions, frames, **options):
    emissions.center.zero_(), emissions.scale.fill_(1.0)
    model = ht.Recognizer.from_hmms({"a": ht.HMM(emissions)})
    return ht.fit_discriminative(model, [frames], ["a"], objective=ht.MDI(**options), epochs=0)[
        0
    ].loss


def standard(means, weights):
    emissions = ht.GaussianMixture(1, len(means)).double()
    emissions.location.data[0, :, 0] = torch.tensor(means)
    emissions.mixing.assign(torch.tensor([weights]))
    emissions.initialized = True
    return emissions


def test_mdi_of_one_gaussian_is_its_divergence_from_the_local_gaussians():
    # The windows are (0, 0, 3) and (0, 3, 3): the means are 1 and 2, and both variances 2 + 0.5.
    expected = np.mean([(2.5 + (mean - 0.5) ** 2 - 1 - math.log(2.5)) / 2 for mean in (1, 2)])
    assert mdi(standard([0.5], [1.0]), [0.0, 3.0], min_variance=0.5) == pytest.approx(expected)


def test_mdi_of_a_mixture_is_the_least_divergence_on_a_grid():
    x = np.linspace(-9, 9, 2001)
    p = 0.3 * np.exp(-((x + 1) ** 2) / 2) + 0.7 * np.exp(-((x - 2) ** 2) / 2)

    def tilted(multipliers):
        q = p * np.exp(multipliers[0] * x + multipliers[1] * x**2)
        return q / q.sum()

    q = tilted(
        scipy.optimize.fsolve(lambda m: [tilted(m) @ x - 0.4, tilted(m) @ x**2 - 0.66], [0, -1])
    )
    expected = q @ np.log(q * p.sum() / p)
    found = mdi(standard([-1.0, 2.0], [0.3, 0.7]), [0.4], reach=0, min_variance=0.5, n_steps=20)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("form", "optimizer"), [("diagonal", torch.optim.Adam), ("categorical", ht.CorrectiveCounts())]
)
def test_corrective_training_changes_nothing_with_no_near_miss(form, optimizer):
    sequences, labels, sources = words(10, form)
    model = ht.Recognizer.from_hmms(sources)
    scores = model.log_prob(sequences)
    lead = scores.topk(2).values.diff().neg()[:, 0]
    clear = [i for i, x in enumerate(labels) if "abc"[scores[i].argmax()] == x and lead[i] > 1]
    data, before = ([x[i] for i in clear] for x in (sequences, labels)), copy.deepcopy(model)
    data, options = list(data), {"acoustic_scale": 1, "per_frame": False}
    for margin in (1, lead[clear].min().item() + 0.1):
        objective = ht.Corrective(margin=margin, **options)
        ht.fit_discriminative(model, *data, objective=objective, optimizer=optimizer, batch_size=4)
        pairs = zip(model.parameters(), before.parameters(), strict=True)
        assert all(a.equal(b) for a, b in pairs) == (margin == 1)


def test_bahls_update_worked_by_hand():
    tables = {"a": [[0.5, 0.5]], "b": [[0.8, 0.2]]}
    model = ht.Recognizer.from_hmms(
        {x: ht.HMM(ht.Categorical.from_parameters(p)) for x, p in tables.items()}
    )
    # Only the first is wrong. EM's counts are (2, 2) and (0.8, 0.2), and b's meet their limit.
    data = [[0, 0, 0, 1], [0]], ["a", "b"]
    options = {"objective": ht.Corrective(margin=0), "optimizer": ht.CorrectiveCounts(gamma=0.25)}
    ht.fit_discriminative(model, *data, epochs=1, **options)
    counts = torch.tensor([[2.75, 2.25], [0.08, 0.02]]).double()
    assert_close(model.emissions.probabilities, counts / counts.sum(1, keepdim=True))


def test_extended_baum_welch_worked_by_hand():
    hmms = {m: ht.HMM(ht.GaussianMixture.from_parameters([[m]], [[1.0]])) for m in (-1, 1)}
    model = ht.Recognizer.from_hmms(hmms)
    # Both words explain 0 equally, so 20 frames are wanted by one and unwanted by the other.
    options = {"optimizer": ht.ExtendedBaumWelch(damping=5, i_smoothing=10), "epochs": 1}
    ht.fit_discriminative(model, [[0.0]] * 40, [1] * 40, **options)
    # Each word has half the posterior, so counts its present self for 5 * 20 frames. The winner
    # also adds 10 frames of the ML estimate.
    means = torch.tensor([-100 / 80, 100 / 130]).double()
    assert_close(model.emissions.means.flatten(), means)
    second_moments = torch.tensor([200 / 80, 200 / 130])
    assert_close(model.emissions.covariances.flatten(), second_moments - means**2)


def test_mdis_default_solves_its_inner_problem():
    sequences, labels, sources = words(3, spread=0.5)
    model = ht.Recognizer.from_hmms(sources)
    (batch,) = model.batches(sequences, labels)
    rough, default, long = (
        ht.MDI(**x).measure(model, batch)[0].mean() for x in ({"n_steps": 1}, {}, {"n_steps": 200})
    )
    assert rough + 0.05 < long < default + 0.05


@pytest.mark.parametrize("kind", ["diagonal", "full", "tied", "categorical", "semi_continuous"])
def test_extended_baum_welch_lowers_the_mmi_loss_at_every_step(kind):
    sequences, labels, _ = words(
        25, "categorical" if kind == "categorical" else "diagonal", spread=0.4
    )
    semi = kind == "semi_continuous"
    word = (
        ht.HMM(ht.SemiContinuous(3, 5, 2), "left_to_right")
        if semi
        else untrained(kind, topology="left_to_right")
    )
    model = ht.Recognizer(word, list("abc"), models_per_word=1 + (kind == "tied"))
    ht.fit(model, sequences, labels, max_iter=3)
    epochs = ht.fit_discriminative(
        model, sequences, labels, optimizer=ht.ExtendedBaumWelch(), epochs=5
    )
    assert np.diff([epoch.loss for epoch in epochs[1:]]).max() < 0


def test_with_a_wrong_prior_conditional_ml_decides_rightly_and_ml_does_not():
    """The review's example: eq. 31 against eq. 34."""
    counts = {("a", 0): 60, ("a", 1): 20, ("b", 0): 10, ("b", 1): 30}
    labels, symbols = zip(*(pair for pair, n in counts.items() for _ in range(n)), strict=True)
    model = ht.Recognizer(ht.HMM(ht.Categorical(1, 2)), ["a", "b"], class_priors={"a": 1, "b": 4})
    data = [[symbol] for symbol in symbols], labels
    ht.fit(model, *data)
    assert model.predict([[0], [1]]) == ["b", "b"]
    options = {"objective": ht.MMI(acoustic_scale=1), "anchoring": 0, "batch_size": 120, "lr": 0.1}
    ht.fit_discriminative(model, *data, epochs=60, **options)
    assert model.predict([[0], [1]]) == ["a", "b"]
