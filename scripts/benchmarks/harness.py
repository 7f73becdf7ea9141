"""Timing contestants fairly: warm, in turns, and only after their answers agree."""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

_SLOW_SECONDS = 10.0  # A contestant slower than this is timed once, after its warm-up.
_SETTLE_SECONDS = 0.15  # Lets the last contestant's worker threads stop spinning.

RESULTS: dict[str, dict[str, float]] = {}
"""Each task's seconds, by contestant. The first is hmmtorch."""


def record(title: str, times: dict[str, float]) -> None:
    """Print and keep a task's times. Of names that differ only in brackets, the best counts."""
    print(f"\n{title}")
    best = RESULTS[title] = {}
    ours = next(iter(times.values()))
    for name, seconds in times.items():
        print(f"  {name:<44}{seconds:9.3f} s {seconds / ours:8.2f} x", flush=True)
        peer = name.partition(" (")[0]
        best[peer] = min(seconds, best.get(peer, seconds))


class Contestant(NamedTuple):
    """One way to do a task.

    Attributes:
        run: Does it, and returns the answer, or None if there is none to compare.
        share: How much of the task it does. Its time is scaled to the whole task, done once.
        compared: Given its answer and the first contestant's, the parts that must agree.
        may_differ: The share of those that is allowed not to. Any that does is reported.
    """

    name: str
    run: Callable[[], Any]
    share: float = 1.0
    compared: Callable[[Any, Any], tuple[Any, Any]] = lambda own, first: (own, first)
    may_differ: float = 0.0


def _timed(contestant: Contestant) -> tuple[float, Any]:
    gc.collect()
    time.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    answer = contestant.run()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, answer


def command_cost(scratch: Path, *arguments: str) -> tuple[float, float]:
    """The seconds and peak gigabytes of a command, with its cache and its run under ``scratch``."""
    places = f"cache={scratch}/cache", f"hydra.run.dir={scratch}/run"
    command = [sys.executable, "-m", "hmmtorch", *arguments, *places]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise SystemExit(f"hmmtorch {' '.join(arguments)} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def _as_array(answer: Any) -> np.ndarray:
    return answer.numpy(force=True) if isinstance(answer, torch.Tensor) else np.asarray(answer)


def race(
    title: str,
    contestants: Sequence[Contestant],
    repeats: int,
    *,
    rtol: float = 1e-4,
    atol: float = 1e-3,
) -> None:
    """Record each contestant's best time."""
    expected, notes = None, []
    for contestant in contestants:
        answer = _timed(contestant)[1]
        if answer is None:
            continue
        expected = _as_array(answer) if expected is None else expected
        wrong = ~np.isclose(*contestant.compared(_as_array(answer), expected), rtol=rtol, atol=atol)
        if wrong.mean() > contestant.may_differ:
            raise SystemExit(f"{title}: {contestant.name} disagrees on {wrong.mean():.3%}.")
        if wrong.any():
            notes.append(f"  {wrong.mean():.3%} of the answer of {contestant.name} differs.\n")
    best: dict[str, float] = {}
    for _ in range(repeats):
        for contestant in contestants:
            if best.get(contestant.name, 0) < _SLOW_SECONDS:
                best[contestant.name] = min(
                    best.get(contestant.name, np.inf), _timed(contestant)[0]
                )
    record(title, {x.name: best[x.name] / x.share for x in contestants})
    print(*notes, sep="", end="")
