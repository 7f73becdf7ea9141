import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from toy_models import words

import hmmtorch as ht
from hmmtorch import functional as F
from hmmtorch.training.medoids import k_medoids
from hmmtorch.training.templates.words import warped_mean


def test_distances_equal_dtaidistances_far_from_the_origin_and_across_chunks(monkeypatch):
    dtw_ndim = pytest.importorskip("dtaidistance.dtw_ndim")
    monkeypatch.setattr("hmmtorch.models.templates.warping._CPU_CHUNK", (900, 3))
    rng = np.random.default_rng(0)
    first, second = ([rng.normal(1e6, size=(n, 3)) for n in rng.integers(1, 20, 7)] for _ in "ab")
    expected = [[dtw_ndim.distance(a, b) ** 2 for b in second] for a in first]
    np.testing.assert_allclose(
        ht.dtw_distances(first, second, steps="plain", squared=True), expected
    )


def test_distances_are_differentiable_in_both():
    pair = [torch.randn(n, 2, dtype=torch.float64, requires_grad=True) for n in (4, 6)]
    assert torch.autograd.gradcheck(lambda a, b: ht.dtw_distances([a], [b], squared=False), pair)


def test_medoids_are_the_best_choice_for_separate_clusters():
    points = (torch.randn(3, 4, 2) + 20 * torch.arange(3)[:, None, None]).flatten(0, 1).double()
    distances = torch.cdist(points, points).numpy()
    best = min(itertools.combinations(range(12), 3), key=lambda x: distances[:, x].min(1).sum())
    centres, clusters = k_medoids(distances, 3)
    assert centres.tolist() == list(best)
    assert clusters.tolist() == [0] * 4 + [1] * 4 + [2] * 4


def test_averaging_brings_a_template_nearer_its_cluster():
    members = [torch.linspace(0, 9, n).double()[:, None] + torch.randn(n, 1) for n in range(8, 20)]
    mean = warped_mean(members[3], members, "symmetric", True)
    before, after = ht.dtw_distances(members, [members[3], mean], squared=True).sum(0)
    assert after < 0.8 * before


@pytest.mark.parametrize("steps", ["symmetric", "limited"])
def test_a_word_scores_as_the_mean_of_its_nearest_templates(steps):
    templates = [[torch.randn(n, 2) for n in sizes] for sizes in [(5, 7, 6), (9,)]]
    model, frames = ht.TemplateRecognizer(["a", "b"], 2, steps=steps), torch.randn(6, 2)
    model.set_templates(templates)

    def distance(template):
        total = F.dtw(torch.cdist(frames, template).square()[None, ..., None], steps=steps).item()
        return total / (6 + len(template) * (steps == "symmetric"))

    expected = [-6 * np.mean(sorted(map(distance, word))[:2]) for word in templates]
    assert model(frames[None], torch.tensor([6]))[0].tolist() == pytest.approx(expected, rel=1e-5)
    assert_close(model.templates("b"), templates[1])


def test_templates_are_fitted_refined_and_saved(tmp_path):
    sequences, labels, _ = words(16)
    model = ht.TemplateRecognizer(list("abc"), 2, n_templates=3, rejector=ht.ScoreRejector(-9))
    ht.fit(model, sequences[::2], labels[::2])
    assert [len(model.templates(label)) for label in "abc"] == [3] * 3
    assert np.mean(np.array(model.predict(sequences[1::2])) == labels[1::2]) > 0.7
    epochs = ht.fit_discriminative(model, sequences, labels, epochs=2, batch_size=16)
    assert epochs[-1].loss < epochs[0].loss
    ht.save(model, tmp_path / "model")
    assert_close(ht.load(tmp_path / "model").decide(sequences), model.decide(sequences))


def test_one_recording_of_a_word_is_enough_and_none_is_not():
    model = ht.TemplateRecognizer(["up", "down"], 1)
    with pytest.raises(ht.InputError, match="Call fit"):
        model.predict([[1.0]])
    with pytest.raises(ht.InputError, match="'down'"):
        ht.fit(model, [[1.0, 2.0]], ["up"])
    ht.fit(model, [[1.0, 2.0], [2.0, 1.0]], ["up", "down"])
    assert model.predict([[2.0, 2.0, 1.1], [1.0, 1.0, 1.9]]) == ["down", "up"]


def test_a_rejector_is_not_set_by_templates_matching_themselves():
    sequences, labels, _ = words(40)
    model = ht.TemplateRecognizer(list("abc"), 2, rejector=ht.ScoreRejector())
    ht.fit(model, sequences[::4], labels[::4])
    assert model.decide(sequences[1::2]).rejected.float().mean() < 0.25
