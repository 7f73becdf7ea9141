import numpy as np
import pytest
import scipy.stats
import torch
from torch.testing import assert_close
from toy_models import random_covariances, words

import hmmtorch as ht

kinds = pytest.mark.parametrize("kind", [ht.StudentMixture, ht.LaplaceMixture])


def test_a_student_mixture_equals_scipys():
    means, scales = torch.randn(1, 2, 3).double(), random_covariances("full", 1, 2, 3).double()
    options = {"covariance": "full", "degrees_of_freedom": 3}
    mixture = ht.StudentMixture.from_parameters(means, scales, [[0.25, 0.75]], **options)
    x = 3 * torch.randn(20, 3).double()
    a, b = (scipy.stats.multivariate_t(means[0, m], scales[0, m], df=3).pdf(x) for m in (0, 1))
    assert_close(mixture(x[None])[0, :, 0], torch.tensor(0.25 * a + 0.75 * b).log())


def test_a_laplace_density_equals_scipys_on_a_line_and_has_mass_1_on_a_plane():
    x = torch.linspace(-12, 12, 600).double()
    line = ht.LaplaceMixture.from_parameters([[1.0]], [[8.0]])
    assert_close(
        line(x[None, :, None]).flatten(), torch.tensor(scipy.stats.laplace(1, 2).logpdf(x))
    )
    plane = ht.LaplaceMixture.from_parameters([[0.0, 1.0]], [[1.0, 0.5]])
    mass = plane(torch.cartesian_prod(x, x)[None]).exp().sum() * (x[1] - x[0]) ** 2
    assert mass.item() == pytest.approx(1, abs=1e-3)


@kinds
def test_em_recovers_the_density_that_was_sampled(kind):
    scale = torch.tensor([[[2.0, 0.6], [0.6, 0.5]]])
    source = ht.HMM(kind.from_parameters([[1.0, -2.0]], scale, covariance="full"))
    hmm = ht.HMM(kind(1, 1, 2, covariance="full"))
    ht.fit(hmm, source.sample([100] * 200).frames, max_iter=30)
    assert_close(hmm.emissions.means[0, 0], torch.tensor([1.0, -2.0]), atol=0.03, rtol=0)
    assert_close(hmm.emissions.covariances[0], scale, atol=0.06, rtol=0)


@kinds
def test_outliers_hardly_move_the_mean(kind):
    frames = torch.cat([torch.randn(190, 2), torch.full((10, 2), 200.0)])
    hmm = ht.HMM(kind(1, 1, 2))
    ht.fit(hmm, [frames], max_iter=40)
    assert hmm.emissions.means.abs().max() < 0.5


@kinds
def test_em_climbs_mmi_lowers_its_loss_and_the_checkpoint_opens(kind, tmp_path):
    sequences, labels, _ = words(10, spread=0.5)
    model = ht.Recognizer(ht.HMM(kind(3, 2, 2, variance_floor=0.01), "left_to_right"), list("abc"))
    assert np.diff(ht.fit(model.double(), sequences, labels, max_iter=6, tol=0)).min() > -1e-6
    epochs = ht.fit_discriminative(model, sequences, labels, epochs=2, batch_size=8)
    assert epochs[-1].loss < epochs[0].loss
    ht.save(model, tmp_path / "model")
    loaded = ht.load(tmp_path / "model")
    assert loaded.log_prob(sequences).equal(model.log_prob(sequences))
    assert loaded.emissions.variance_floor == 0.01
