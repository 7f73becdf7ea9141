"""How time and memory grow with ten times the utterances."""

import copy
import ctypes
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from digits import Digits
from harness import Contestant, race

import hmmtorch as ht


def _working_megabytes(run: Callable[[], None]) -> float:
    """How far a run raises the process's resident memory, as Linux counts it."""

    def read(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
    before = read("VmRSS")
    run()
    return read("VmHWM") - before


def scaling(digits: Digits, device: torch.device, repeats: int) -> None:
    sizes = {n: ([x.clone() for x in digits.sequences * n], digits.labels * n) for n in (1, 10)}

    def score(n: int) -> None:
        digits.recognizer.predict_proba(sizes[n][0])

    def em(n: int) -> None:
        ht.fit(copy.deepcopy(digits.recognizer), *sizes[n], max_iter=1, progress=False)

    for title, task in [("Scoring", score), ("One EM iteration", em)]:
        race(f"{title}, on ten times as many", [Contestant("hmmtorch", partial(task, 10))], repeats)
        if Path("/proc/self/clear_refs").exists():
            used = (f"{_working_megabytes(partial(task, n)):.0f} MB" for n in sizes)
            print("  Working memory, at each size:", *used)
