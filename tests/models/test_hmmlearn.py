import numpy as np
import pytest
from hmmlearn import hmm as hmmlearn
from toy_models import draw, random_hmm

import hmmtorch as ht

FORMS = ["diag", "spherical", "full", "tied"]
KINDS = [
    *[("GaussianHMM", f) for f in FORMS],
    *[("GMMHMM", f) for f in FORMS],
    ("CategoricalHMM", ""),
]


def fitted(kind, form):
    source = random_hmm("full" if form else "categorical", n_features=3)
    sequences = [x.numpy() for x in draw(source, 30)]
    options = {"covariance_type": form} if form else {}
    if kind == "GaussianHMM":
        options |= {"covars_prior": 0, "min_covar": 0}
    model = getattr(hmmlearn, kind)(
        3, n_iter=3, random_state=0, **options, **{"n_mix": 2} if kind == "GMMHMM" else {}
    )
    return model.fit(np.concatenate(sequences), list(map(len, sequences))), sequences


@pytest.mark.parametrize(("kind", "form"), KINDS)
def test_likelihoods_posteriors_and_paths_equal_hmmlearns(backend, kind, form):
    theirs, sequences = fitted(kind, form)
    ours = ht.HMM.from_hmmlearn(theirs)
    answers = (
        ours.log_prob(sequences).detach(),
        ours.posteriors(sequences),
        *ours.viterbi(sequences),
    )
    for frames, score, posteriors, best_score, path in zip(sequences, *answers, strict=True):
        assert score.item() == pytest.approx(theirs.score(frames), rel=1e-9)
        np.testing.assert_allclose(posteriors, theirs.predict_proba(frames), atol=1e-9)
        assert best_score.item() == pytest.approx(theirs.decode(frames)[0], rel=1e-9)
        if form:
            assert path.tolist() == theirs.predict(frames).tolist()
        else:  # Repeated symbols make exact ties, so the path need only be as probable.
            arcs = theirs.startprob_[path[0]], *theirs.transmat_[path[:-1], path[1:]]
            factors = *arcs, *theirs.emissionprob_[path, frames[:, 0]]
            assert np.log(factors).sum() == pytest.approx(theirs.decode(frames)[0], rel=1e-9)


@pytest.mark.parametrize(("kind", "form"), [k for k in KINDS if k[0] != "GMMHMM"])
def test_an_em_step_equals_hmmlearns(kind, form):
    theirs, sequences = fitted(kind, form)
    ours = ht.HMM.from_hmmlearn(theirs)
    ht.fit(ours, sequences, max_iter=1)
    theirs.init_params, theirs.n_iter = "", 1
    theirs.fit(np.concatenate(sequences), list(map(len, sequences)))
    np.testing.assert_allclose(ours.log_trans.detach().exp(), theirs.transmat_, atol=1e-5)
    expected = [theirs.score(frames) for frames in sequences]
    np.testing.assert_allclose(ours.log_prob(sequences).detach(), expected, rtol=1e-5)


def test_what_cannot_be_converted_is_explained():
    with pytest.raises(ht.InputError, match="not fitted"):
        ht.HMM.from_hmmlearn(hmmlearn.GaussianHMM(2))
    with pytest.raises(ht.InputError, match="not VariationalGaussianHMM"):
        ht.HMM.from_hmmlearn(pytest.importorskip("hmmlearn.vhmm").VariationalGaussianHMM(2))
