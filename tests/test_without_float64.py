"""The reference path on a device with no float64, such as Apple's MPS. The CPU stands in for it."""

import contextlib
import copy

import numpy as np
import pytest
import torch
from brute_force import random_arc_problem, random_problem, random_segment_problem
from checkpoints.make import answers, models, train
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from toy_models import FORMS, draw, random_hmm

import hmmtorch as ht
from hmmtorch import devices, functional as F
from hmmtorch.features import mel_bands, mfcc


class RefusingFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "hmmtorch":  # Its body must be seen too.
            with self:
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return func.redispatch(keys, *args, **kwargs or {})
        result = func(*args, **kwargs or {})
        # NumPy's arrays may be float64, so long as they are narrowed before any use.
        wrapped = func.overloadpacket in (torch.ops.aten.lift_fresh, torch.ops.aten.detach)
        dtypes = [getattr(x, "dtype", None) for x in tree_leaves(result)]
        if torch.float64 in dtypes and not (wrapped or func.is_view):
            raise TypeError(f"{func} made a float64 tensor.")
        return result


@contextlib.contextmanager
def without_float64():
    def forget_matrices():
        for value in (*vars(mfcc).values(), *vars(mel_bands).values()):
            getattr(value, "cache_clear", int)()

    forget_matrices()
    try:
        with pytest.MonkeyPatch.context() as patch, ht.use_backend("reference"), RefusingFloat64():
            patch.setattr(devices, "_WITHOUT_FLOAT64", {"cpu"})
            yield
    finally:
        forget_matrices()


def test_mps_has_none_and_the_stand_in_refuses_it():
    assert devices.widest_dtype(torch.device("mps")) == torch.float32
    with without_float64(), pytest.raises(TypeError, match="float64"):
        torch.ones(2).double()


@pytest.mark.parametrize("name", models())
def test_every_model_trains_and_scores(name):
    model = models()[name].float()
    with without_float64():
        train(model)
        actual = answers(model)
    for ours, usual in zip(actual, answers(model), strict=True):
        assert ours == (
            usual if isinstance(usual, str | None) else pytest.approx(usual, 2e-3, 2e-3)
        )


def test_the_mmi_loss_agrees():
    criterion = ht.MMILoss(ht.Lexicon({"a": "x y", "b": ["y", "y x"]}), ["a b", "a"])
    scores = torch.randn(2, 50, criterion.n_outputs, requires_grad=True)

    def results():
        losses = criterion(scores, [50, 9], ["a b b", "b"])
        return losses, torch.autograd.grad(losses.sum(), scores)

    with without_float64():
        actual = results()
    torch.testing.assert_close(actual, results(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_em_agrees_even_for_a_narrow_state_far_from_the_rest(form):
    source = random_hmm(form)
    with torch.no_grad():
        source.emissions.location[0] += 30
        source.emissions._form.log_diagonal(source.emissions.whitening)[0] += 3
    sequences = [np.asarray(x) for x in draw(source, 20)]
    narrow, usual = (copy.deepcopy(source).float() for _ in range(2))
    with without_float64():
        history = ht.fit(narrow, sequences, max_iter=2)
        assert len(narrow.sample(5).frames) == 5
    assert history == pytest.approx(ht.fit(usual, sequences, max_iter=2), rel=1e-4)
    assert_close(narrow.emissions.covariances, usual.emissions.covariances, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "tolerance"),
    [
        (lambda **x: random_problem(1, (2, 2000, 4), **x), 1e-4),
        (lambda **x: random_arc_problem(1, (2, 500, 3), 24, **x), 1e-3),
        (lambda **x: random_segment_problem(1, (2, 500, 3), 3, **x), 3e-3),
    ],
    ids=["trellis", "arcs", "segments"],
)
def test_long_sequences_keep_their_precision(make, tolerance):
    log_emissions, *graph = make(dtype=torch.float32)
    problem = log_emissions - 200, *graph

    def results():
        return F.log_likelihood(*problem), F.posteriors(*problem), F.viterbi(*problem).scores

    with without_float64():
        actual = results()
    assert_close(actual, results(), rtol=1e-6, atol=tolerance)
