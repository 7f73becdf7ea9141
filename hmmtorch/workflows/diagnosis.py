"""Diagnosing an installation: versions, and the correctness and speed of each kernel."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError, check_flag
from hmmtorch.features import MFCC, FrontEnd
from hmmtorch.kernels import backends
from hmmtorch.progress import track
from hmmtorch.versions import versions
from hmmtorch.workflows.kernel_checks import CHECKS, Solve
from hmmtorch.workflows.setup import choose_device
from hmmtorch.workflows.use_checks import USES

_TOLERANCE, _USE_TOLERANCE = 1e-3, 1e-2  # Training compounds rounding errors.
_SIZE = 32
_INTERPRETED_SIZE = 2


class Diagnosis(NamedTuple):
    """The result of ``doctor``: ``facts`` about the installation by name, and any ``problems``."""

    facts: dict[str, str]
    problems: list[str]


class _Solved(NamedTuple):
    """A check's results, its time after compilation, and its peak GPU memory."""

    results: list[Tensor]
    ms: float
    megabytes: float


def _solve(check: Callable[[torch.device, int], Solve], device: torch.device, size: int) -> _Solved:
    on_gpu = device.type == "cuda"
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        solve = check(device, size)
        results = [part.detach().cpu() for part in solve()]  # The copy waits for the GPU.
        if on_gpu and torch.cuda.is_initialized():
            torch.cuda.reset_peak_memory_stats(device)
        start = time.perf_counter()
        solve()
        if on_gpu:
            torch.cuda.synchronize(device)
    ms = 1000 * (time.perf_counter() - start)
    return _Solved(results, ms, torch.cuda.max_memory_allocated(device) / 1e6 if on_gpu else 0.0)


def _solve_each(sizes: dict[str, int], device: torch.device) -> dict[str, Any]:
    """Each named check's ``_Solved``, as a list, or the error that stopped it."""
    found: dict[str, Any] = {}
    for name in track(sizes, f"Compiling and checking on {device}"):
        try:
            with warnings.catch_warnings(action="ignore"):  # A failure of Triton is reported later.
                found[name] = [*_solve((CHECKS | USES)[name], device, sizes[name])]
        except Exception as error:
            found[name] = f"{type(error).__name__}: {error}"
    return found


def _solve_with_no_gpu(sizes: dict[str, int]) -> dict[str, Any]:
    """Run the checks in a subprocess that cannot see the GPU, so a GPU fault cannot affect them."""
    solved = f"d._solve_each({sizes!r}, torch.device('cpu'))"
    code = f"import sys, torch, {__name__} as d; torch.save({solved}, sys.argv[1])"
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": "", "HMMTORCH_BACKEND": "numba"}
    with tempfile.TemporaryDirectory() as folder:
        if status := subprocess.call([sys.executable, "-c", code, f"{folder}/x"], env=hidden):
            return dict.fromkeys(sizes, f"the CPU's process ended with the status {status}.")
        return dict(torch.load(f"{folder}/x", weights_only=True))


def _largest_difference(actual: list[Tensor], expected: list[Tensor]) -> float:
    if [x.shape for x in actual] != [x.shape for x in expected]:
        return torch.inf
    pairs = zip(actual, expected, strict=True)
    gaps = [((a - e).abs() / (1 + e.abs())).where(a != e, 0.0).max() for a, e in pairs]
    return float(torch.stack(gaps).max())


def _markdown(rows: list[list[str]]) -> str:
    width = len(rows[0])
    cells = ([x.replace("|", "/") for x in row] + [""] * (width - len(row)) for row in rows)
    head, *body = (f"| {' | '.join(row)} |" for row in cells)
    return "\n".join([head, "|" + "---|" * width, *body, ""])


def doctor(device: str | torch.device = "auto", full: bool = False) -> Diagnosis:
    """Report the versions, the device and its back end, and check and time every kernel.

    A GPU is compared with the CPU, and the CPU's kernels with plain torch.

    Args:
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        full: Also train, score, decode and align, on synthetic frames. ``facts["table"]`` then
            holds all the facts, and a GPU's peak memory, as a Markdown table.
    """
    device, cpu, full = choose_device(device), torch.device("cpu"), check_flag("full", full)
    on_gpu, chosen = device.type == "cuda", backends.backend_name(device)
    baseline = "numba" if on_gpu else "reference"
    size = _INTERPRETED_SIZE if chosen == "triton" and not on_gpu else _SIZE
    rows, problems = {"check": ["difference", f"{device} ms", f"cpu {baseline} ms", "GPU MB"]}, []
    sizes = dict.fromkeys(CHECKS, size)  # Plain torch is too slow for USES at full size.
    sizes |= dict.fromkeys(USES if full else (), size if on_gpu else max(2, size // 4))
    found = _solve_each(sizes, device)
    with backends.use_backend(baseline):
        baselines = _solve_with_no_gpu(sizes) if on_gpu else _solve_each(sizes, cpu)
    for name in sizes:
        if errors := [x for x in (found[name], baselines[name]) if isinstance(x, str)]:
            rows[name] = ["failed"]
            problems.append(f"The check {name!r} failed: {errors[0]}")
            continue
        actual, expected = _Solved(*found[name]), _Solved(*baselines[name])
        difference = _largest_difference(actual.results, expected.results)
        rows[name] = [f"{difference:.1e}", f"{actual.ms:.2f}", f"{expected.ms:.2f}"]
        rows[name] += [f"{actual.megabytes:.0f}"] * on_gpu
        if not difference < (_TOLERANCE if name in CHECKS else _USE_TOLERANCE):
            problems.append(f"Wrong results in {name!r}. Set HMMTORCH_BACKEND=reference.")
    problems += [f"Triton cannot run ({x}). {why}" for x, why in backends.failures.items()]
    try:
        FrontEnd(MFCC(), sample_rate=8000).extract([torch.arange(800.0).sin()], 8000, device=device)
    except InputError as error:
        problems.append(str(error))
    threads = f"{torch.get_num_threads()} threads"
    hardware = f"{torch.cuda.get_device_name(device)}, {threads}" if on_gpu else threads
    facts = versions() | {"device": f"{device} ({hardware})"}
    facts["back end"] = backends.backend_name(device)
    notes = [*facts.items(), *(("problem", " ".join(x.split())) for x in problems)]
    table = _markdown([*([x, *y] for x, y in rows.items()), *map(list, notes)])
    facts |= {x: "".join(map(str.rjust, y, (10, 12, 20))) for x, y in rows.items()}
    return Diagnosis(facts | ({"table": table} if full else {}), problems)
