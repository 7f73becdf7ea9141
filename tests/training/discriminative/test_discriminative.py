import copy
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_models import untrained, words

import hmmtorch as ht
from hmmtorch.models import base
from hmmtorch.training.discriminative.resuming import ResumeState


def unit_gaussian(mean):
    return ht.HMM(ht.GaussianMixture.from_parameters([[mean]], [[1.0]]))


@pytest.mark.parametrize(("per_frame", "factor"), [(True, 0.25), (False, 0.5)])
def test_the_mmi_loss_of_a_case_worked_by_hand(per_frame, factor):
    # Two frames at 0 favour N(0, 1) over N(2, 1) by 4 nats, and the priors take back log 3.
    hmms = {"near": unit_gaussian(0.0), "far": unit_gaussian(2.0)}
    recognizer = ht.Recognizer.from_hmms(hmms, class_priors={"near": 0.25, "far": 0.75})
    objective = ht.MMI(acoustic_scale=0.5, per_frame=per_frame)
    history = ht.fit_discriminative(
        recognizer, [[0.0, 0.0]], ["near"], objective=objective, epochs=0
    )
    assert history[0].loss == pytest.approx(math.log(1 + math.exp(factor * (math.log(3) - 4))))
    assert recognizer.predict_proba([[0.0, 0.0]])[0, 0] == pytest.approx(math.exp(-history[0].loss))


def skewed(n):
    """Two classes that one Gaussian each models badly, though a threshold at 0 separates them."""
    tail = torch.where(torch.rand(n) < 0.1, 30.0, 0.2) + torch.rand(n)
    return [*tail[:, None], *(-3 * torch.rand(n, 1) - 0.2)], ["up"] * n + ["down"] * n


def error_rate(recognizer, sequences, labels):
    return sum(a != b for a, b in zip(recognizer.predict(sequences), labels, strict=True)) / len(
        labels
    )


@pytest.fixture
def mismatched():
    data = skewed(200)
    recognizer = ht.Recognizer(untrained(n_states=1, n_components=1, n_features=1), ["up", "down"])
    ht.fit(recognizer, *data)
    return recognizer, data


def test_mmi_beats_ml_when_the_model_is_wrong(mismatched):
    recognizer, data = mismatched
    test = skewed(500)
    before = error_rate(recognizer, *test)
    ht.fit_discriminative(recognizer, *data, epochs=10)
    assert error_rate(recognizer, *test) < before / 2


def test_a_held_out_check_that_only_worsens_keeps_the_starting_model(mismatched):
    recognizer, (sequences, labels) = mismatched
    before = copy.deepcopy(dict(recognizer.named_parameters()))
    held_out = sequences[:200], ["down"] * 200
    history = ht.fit_discriminative(recognizer, sequences, labels, held_out=held_out, patience=2)
    assert (history.kept, len(history)) == (0, 3)
    assert_close(dict(recognizer.named_parameters()), before, rtol=0, atol=0)


def test_an_epoch_that_lowers_the_held_out_loss_but_makes_more_errors_is_not_kept():
    # The model is right and the data thin, so MMI can only sharpen the posteriors and overfit.
    means = 0.5 * torch.randn(100, 3, 4).repeat_interleave(5, 1)
    data, held_out = (
        (means.repeat(5, 1, 1) + torch.randn(500, 15, 4), [*range(100)] * 5) for _ in range(2)
    )
    word = ht.HMM(ht.GaussianMixture(3, 1, 4), "left_to_right", max_skip=0, force_end=True)
    recognizer = ht.Recognizer(word, range(100))
    ht.fit(recognizer, *data, max_iter=3)
    history = ht.fit_discriminative(
        recognizer, *data, objective=ht.MMI(acoustic_scale=0.3), held_out=held_out, patience=4
    )
    assert history[-1].held_out_loss < history[history.kept].held_out_loss
    assert history[-1].held_out_error_rate > history[0].held_out_error_rate + 0.05
    assert error_rate(recognizer, *held_out) < history[0].held_out_error_rate + 0.025


def test_anchoring_holds_the_model_near_its_start(mismatched):
    start, data = mismatched
    distances = []
    for anchoring in (0.0, 50.0):
        model = copy.deepcopy(start)
        ht.fit_discriminative(model, *data, anchoring=anchoring)
        distances.append((model.emissions.whitening - start.emissions.whitening).abs().max())
    assert distances[1] < 1 / 50 < distances[0] / 5


@pytest.mark.parametrize("form", ["diagonal", "full", "categorical"])
def test_every_emission_trains_and_an_impossible_sequence_is_just_an_error(form):
    sequences, labels, sources = words(10, form, spread=0.3)
    recognizer = ht.Recognizer.from_hmms(sources)
    history = ht.fit_discriminative(recognizer, [*sequences, sequences[0][:1]], [*labels, "a"])
    assert history[-1].loss < history[0].loss
    assert history[-1].error_rate >= 1 / 31
    assert all(p.isfinite().all() for p in recognizer.parameters())


def test_a_step_too_large_for_one_batch_gives_the_same_model(monkeypatch):
    sequences, labels, sources = words(10, spread=0.3)
    whole, pieces = (ht.Recognizer.from_hmms(sources) for _ in "12")
    ht.fit_discriminative(whole, sequences, labels, epochs=2, optimizer=torch.optim.SGD)
    monkeypatch.setitem(base._SCORES_PER_BATCH, "cpu", 64 * 50)
    ht.fit_discriminative(pieces, sequences, labels, epochs=2, optimizer=torch.optim.SGD)
    assert_close(pieces.state_dict(), whole.state_dict())


def test_an_untrained_model_is_refused():
    with pytest.raises(ht.InputError, match="Call fit first"):
        ht.fit_discriminative(ht.Recognizer(untrained(), ["a"]), [torch.randn(4, 2)], ["a"])


def test_the_acoustic_scale_changes_no_decision_under_unequal_priors():
    hmms = {"rare": unit_gaussian(0.0), "common": unit_gaussian(1.0)}
    recognizer = ht.Recognizer.from_hmms(hmms, class_priors={"rare": 1, "common": 20})
    sequences = [torch.zeros(20), torch.zeros(2)]  # 10 nats and 1 nat, against log 20.
    ht.fit_discriminative(recognizer, sequences, ["rare"] * 2, epochs=0)
    assert recognizer.predict(sequences) == ["rare", "common"]


def test_stacking_distant_words_does_not_raise_their_variance_floors():
    data = {"a": torch.randn(200), "b": torch.randn(200) + 20}
    hmms = {label: ht.HMM(ht.GaussianMixture(1, variance_floor=0.2)) for label in data}
    for label, frames in data.items():
        ht.fit(hmms[label], [frames])
    recognizer = ht.Recognizer.from_hmms(hmms)
    before = recognizer.emissions.covariances.detach()
    ht.fit_discriminative(recognizer, list(data.values()), list(data), lr=1e-9, epochs=1)
    assert_close(recognizer.emissions.covariances, before)


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, ht.ExtendedBaumWelch()])
def test_only_the_chosen_parameters_move(optimizer):
    sequences, labels, sources = words(6, spread=0.3)
    before, model = (ht.Recognizer.from_hmms(sources) for _ in "12")
    ht.fit_discriminative(model, sequences, labels, parameters=["covariances"], optimizer=optimizer)
    moved = [x for x, p in model.named_parameters() if not p.equal(before.get_parameter(x))]
    assert moved == ["emissions.whitening"]
    assert all(parameter.requires_grad for parameter in model.parameters())


def test_training_on_viterbi_scores_leaves_the_models_own_scoring():
    sequences, labels, sources = words(6, spread=0.3)
    model, viterbi = (ht.Recognizer.from_hmms(sources, scoring=x) for x in ("forward", "viterbi"))
    epochs = ht.fit_discriminative(model, sequences, labels, scoring="viterbi")
    assert epochs == ht.fit_discriminative(viterbi, sequences, labels)
    assert model.scoring == "forward"


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, ht.ExtendedBaumWelch()])
def test_an_interrupted_run_resumes_to_exactly_the_same_model(optimizer, tmp_path, monkeypatch):
    sequences, labels, _ = words(8, spread=0.3)
    emissions = ht.Neural(ht.TDNN(2, 8), 3, 8, base=ht.GaussianMixture(3, 1, 2))
    start = ht.Recognizer(ht.HMM(emissions, "left_to_right"), list("abc"))
    ht.fit(start, sequences, labels, max_iter=2)
    write, written = ResumeState.write, []

    def run(stop=None, **options):
        def write_or_stop(resume_state, state):
            if len(state["history"]) == stop:
                raise KeyboardInterrupt
            written.append(write(resume_state, state))

        monkeypatch.setattr(ResumeState, "write", write_or_stop)
        model, held_out = copy.deepcopy(start), (sequences[::2], labels[::2])
        options |= {"optimizer": optimizer, "held_out": held_out, "batch_size": 8}
        if optimizer is not torch.optim.Adam:
            options["parameters"] = ["means", "covariances"]
        return ht.fit_discriminative(model, sequences, labels, **options), model.state_dict()

    with pytest.raises(KeyboardInterrupt):
        run(stop=4, resume=tmp_path)
    assert_close(run(resume=tmp_path), run(), rtol=0, atol=0)
    assert len(written) == 5, "no epoch was written twice"
    start.scoring = "viterbi"
    run(resume=tmp_path)
    assert len(written) == 10, "another run does not take it up"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["mean"]}, "means, covariances"),
        ({"parameters": ["network"]}, "No parameter is trainable"),
        ({"optimizer": "adam"}, "not 'adam'"),
        ({"optimizer": ht.ExtendedBaumWelch}, "an object such as"),
        (
            {"optimizer": ht.ExtendedBaumWelch(), "parameters": ["transitions"]},
            "updates only means",
        ),
        ({"held_out": ()}, "must be a pair"),
        ({"optimizer": torch.optim.LBFGS}, "closure"),
        ({"optimizer": ht.CorrectiveCounts()}, "needs discrete or semi-continuous"),
        ({"optimizer": ht.ExtendedBaumWelch(), "objective": ht.MDI()}, "gradient optimiser"),
    ],
)
def test_a_mistake_is_named(options, message):
    sequences, labels, sources = words(1)
    with pytest.raises(ht.InputError, match=message):
        ht.fit_discriminative(ht.Recognizer.from_hmms(sources), sequences, labels, **options)


def test_classes_that_differ_little_per_frame_get_a_sharper_scale_and_no_harm():
    def data(n_each):
        labels = [0, 1, 2, 3] * n_each
        return [1000 * (0.12 * label + torch.randn(300)) for label in labels], labels

    (train, labels), (test, truth) = data(5), data(100)
    ml = ht.Recognizer(ht.HMM(ht.GaussianMixture(1)), range(4))
    ht.fit(ml, train, labels)

    def accuracy(**options):
        ht.fit_discriminative(model := copy.deepcopy(ml), train, labels, **options)
        return np.mean(np.equal(model.predict(test), truth)), model.acoustic_scale

    (before, _), (after, scale) = accuracy(epochs=0), accuracy(epochs=10)
    assert scale > 10
    assert after > before - 0.04
    assert accuracy(objective=ht.MMI(acoustic_scale=0.3), epochs=0)[1] == pytest.approx(0.3)


def test_training_that_adds_errors_is_undone_with_no_held_out_data():
    class Backwards(ht.MMI):
        def forward(self, scores, batch):
            return -super().forward(scores, batch)

    sequences, labels, sources = words(20, spread=0.7)
    before = (model := ht.Recognizer.from_hmms(sources)).log_prob(sequences)
    with pytest.warns(UserWarning, match="left as it was"):
        epochs = ht.fit_discriminative(model, sequences, labels, objective=Backwards(), lr=0.3)
    assert epochs.kept == 0
    assert torch.equal(model.log_prob(sequences), before)
