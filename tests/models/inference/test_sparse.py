import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.models import hmm as hmm_module


def ring(n):
    return 0.4 * scipy.sparse.eye(n) + 0.6 * (
        scipy.sparse.eye(n, k=1) + scipy.sparse.eye(n, k=1 - n)
    )


def pair(emissions, **options):
    matrix = ring(5)
    return [ht.HMM(emissions(), transition_probs=x, **options) for x in (matrix, matrix.toarray())]


def gaussians():
    return ht.GaussianMixture.from_parameters(np.arange(5.0)[:, None], np.ones((5, 1)))


@pytest.mark.parametrize("options", [{}, {"method": "viterbi"}, {"prior": ht.Prior(transitions=2)}])
def test_em_is_as_for_the_dense_matrix(options):
    sparse, dense = pair(gaussians)
    sequences = sparse.sample([80, 30], generator=torch.Generator().manual_seed(0)).frames
    ours, usual = (ht.fit(x, sequences, max_iter=5, **options) for x in (sparse, dense))
    assert ours == pytest.approx(usual)
    assert_close(sparse.transition_probs.to_dense(), dense.transition_probs)
    assert sparse.n_parameters == dense.n_parameters
    sparse.transition_probs = torch.eye(5).to_sparse()
    assert sparse.log_trans.exp().equal(torch.eye(5).double())


def test_decoding_in_blocks_finds_the_same_path(monkeypatch):
    def lagged():
        slopes = np.linspace(-0.5, 0.5, 10).reshape(5, 1, 2)
        return ht.Autoregressive.from_parameters(np.arange(5.0), slopes, np.ones(5))

    monkeypatch.setattr(hmm_module, "_BLOCK_CELLS", 30)
    sparse, dense = pair(lagged, force_end=True)
    frames, states = sparse.sample(50)
    assert states[-1] == 4
    known = [states.where(torch.arange(50) % 7 == 0, -1)]
    assert_close(*(x.viterbi([frames], states=known) for x in (sparse, dense)))


def test_more_states_than_frames_can_be_trained():
    hmm = ht.HMM(ht.GaussianMixture(6000), transition_probs=ring(6000))
    history = ht.fit(hmm, [torch.randn(100)], max_iter=3)
    assert history == sorted(history)
    assert "12000 arcs" in repr(hmm)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transition_probs": ring(4)}, r"shape \(5, 5\)"),
        ({"transition_probs": scipy.sparse.eye(5, k=1)}, "Row 4 of transition_probs sums to 0"),
        ({"transition_probs": 3 * scipy.sparse.eye(5) - 2 * ring(5)}, "negative"),
        ({"transition_probs": ring(5), "transition_inputs": 1}, "no transition_inputs"),
    ],
)
def test_a_bad_matrix_is_refused(options, message):
    with pytest.raises(ht.InputError, match=message):
        ht.HMM(gaussians(), **options)


RING = """
import re, numpy as np, scipy.sparse as sp, torch, hmmtorch as ht
n = 50_000
torch.manual_seed(0)
emissions = ht.GaussianMixture.from_parameters(np.arange(n)[:, None], np.full((n, 1), 0.01))
hmm = ht.HMM(emissions, transition_probs=(sp.eye(n) + sp.eye(n, k=1) + sp.eye(n, k=1 - n)) / 2)
frames, states = hmm.sample(1000)
assert hmm.viterbi([frames]).paths[0].equal(states)
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak memory from /proc")
def test_a_ring_of_50_000_states_decodes_within_a_gigabyte():
    done = subprocess.run([sys.executable, "-c", RING], check=True, capture_output=True)
    assert int(done.stdout) * 1024 < 1e9
