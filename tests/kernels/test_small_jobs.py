import math
import subprocess
import sys

import pytest
import torch
from hypothesis import given, settings, strategies as st
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch import devices, functional as F
from hmmtorch.kernels import small_jobs


@settings(max_examples=60)
@given(
    n_frames=st.sampled_from([1, 2, 16, 17, 33, 100, 700]),
    n_states=st.integers(1, 5),
    spread=st.sampled_from([1.0, 3000.0]),
    forbidden=st.sampled_from([None, "start", "end", "every end", "arc", "score"]),
    seed=st.integers(0, 99),
)
def test_the_uncompiled_path_gives_what_the_kernels_do(n_frames, n_states, spread, forbidden, seed):
    torch.manual_seed(seed)
    scores, moves = spread * torch.randn(3, n_frames, n_states), 25 * torch.rand(n_states, n_states)
    start, end = torch.randn(3, n_states), torch.randn(n_states)
    parts = {"start": start[:, 1:], "end": end[1:], "every end": end, "arc": moves[-1, :1]}
    parts.get(forbidden, scores[0, -1] if forbidden else torch.empty(0)).fill_(-math.inf)
    lengths = torch.randint(1, n_frames + 1, (3,))
    problem = *(x.double() for x in (scores, moves, start, end)), lengths

    def results():
        sums = F.expectations(*problem, weights=torch.arange(3.0))[:3], F.filtered(*problem[:3])
        with_ties = (x.round() for x in problem[:4])
        return *sums, F.viterbi(*problem), F.viterbi(*with_ties, lengths)

    expected, small_jobs.seconds_left = results(), 1e9
    try:
        assert_close(results(), expected, equal_nan=True)
        assert small_jobs.seconds_left > 0
    finally:
        small_jobs.stop()


@pytest.mark.parametrize(("n_frames", "n_calls"), [(100_000, 1), (1000, 300)])
def test_a_large_call_or_many_small_ones_end_the_wait(monkeypatch, n_frames, n_calls):
    monkeypatch.setattr(small_jobs, "seconds_left", 1.0)
    hmm = ht.HMM(ht.GaussianMixture(3))
    for _ in range(n_calls):
        hmm.viterbi([torch.randn(n_frames)])
    assert small_jobs.seconds_left < 0


def test_a_first_small_job_imports_no_compiler():
    program = """
import sys, torch, hmmtorch as ht
frames = ht.HMM(ht.GaussianMixture.from_parameters([[0.0], [4.0]], [1.0, 1.0])).sample(500).frames
ht.fit(hmm := ht.HMM(ht.GaussianMixture(2)), [frames])
hmm.viterbi([frames])
print(sorted({"numba", "rich", "scipy"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_threads_stay_within_a_containers_quota(tmp_path, monkeypatch, files, expected):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(devices, "_CGROUP", tmp_path)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert devices.usable_threads() == expected
