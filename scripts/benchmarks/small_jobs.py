"""A newcomer's first jobs: in a new installation, in a later process, and in a warm one."""

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
from harness import Contestant, race, record

import hmmtorch as ht

_DATA = """
import numpy as np
rng = np.random.default_rng(0)
states = rng.integers(0, 3, {n} // 20).repeat(20)
x = ({gap} * states + rng.normal(size=len(states)))[:, None]
"""
_FIRST_JOB = _DATA.format(n=500, gap=4) + "{}\nprint(means.argsort().argsort()[path] @ states)"
_PROGRAMS = {
    "hmmtorch": _FIRST_JOB.format("""import hmmtorch as ht
ht.fit(hmm := ht.HMM(ht.GaussianMixture(3)), [x])
means, path = hmm.emissions.means.numpy(force=True).ravel(), hmm.viterbi([x]).paths[0].numpy()"""),
    "hmmlearn": _FIRST_JOB.format("""from hmmlearn.hmm import GaussianHMM
hmm = GaussianHMM(3, n_iter=100, random_state=0, init_params="mc")
hmm.startprob_, hmm.transmat_ = np.ones(3) / 3, np.ones((3, 3)) / 3  # Its own may mislead it.
hmm.fit(x)
means, path = hmm.means_.ravel(), hmm.predict(x)"""),
    "Importing torch": "import torch",
}


def _process(*arguments: str, compiled: bool = True) -> str:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | ({} if compiled else {"NUMBA_CACHE_DIR": folder})
        options: Any = {"env": environment, "cwd": folder, "stderr": subprocess.DEVNULL}
        return subprocess.check_output([sys.executable, *arguments], text=True, **options)


def _warm_fit(repeats: int) -> None:
    from hmmlearn.hmm import GaussianHMM

    names: dict[str, Any] = {}
    exec(_DATA.format(n=1000, gap=2), names)
    x, means, moves = names["x"], np.c_[[0.5, 1.5, 3.0]], np.full((3, 3), 1 / 3)

    def ours() -> float:
        emissions = ht.GaussianMixture.from_parameters(means, np.ones((3, 1)))
        return ht.fit(ht.HMM(emissions, transition_probs=moves), [x], max_iter=50, tol=0)[-1]

    def theirs() -> float:
        hmm = GaussianHMM(3, n_iter=50, tol=-np.inf, init_params="")
        hmm.startprob_, hmm.transmat_, hmm.means_, hmm.covars_ = moves[0], moves, means, [[1.0]] * 3
        return hmm.fit(x).monitor_.history[-1]

    contestants = [Contestant("hmmtorch", ours), Contestant("hmmlearn", theirs)]
    race("A very small fit: 3 states, 1,000 frames, 50 iterations", contestants, repeats)


def small_jobs(repeats: int) -> None:
    def contestant(name: str, compiled: bool) -> Contestant:
        def run() -> float | None:
            printed = _process("-c", _PROGRAMS[name], compiled=compiled)
            return float(printed) if printed else None

        return Contestant(name, run)

    contestants = [contestant(name, False) for name in _PROGRAMS]
    race("A new process that imports, fits and decodes 500 frames", contestants, repeats, rtol=0.01)
    _warm_fit(repeats)
    seconds = []
    for compiled in (True, True, False):
        start = time.perf_counter()
        _process("-m", "hmmtorch", "compare", compiled=compiled)
        seconds.append(time.perf_counter() - start)
    record("`hmmtorch compare`, on synthetic digits", {"hmmtorch": seconds[1]})
    record("The same, with no kernel compiled yet", {"hmmtorch": seconds[2]})
