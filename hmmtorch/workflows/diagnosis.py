"""Diagnosing an installation: versions, and the correctness and speed of each kernel."""

import time
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.features import MFCC, FrontEnd
from hmmtorch.kernels import backends
from hmmtorch.progress import track
from hmmtorch.versions import versions
from hmmtorch.workflows.kernel_checks import CHECKS
from hmmtorch.workflows.setup import choose_device

_TOLERANCE = 1e-3
_SIZE = 32
_INTERPRETED_SIZE = 2


class Diagnosis(NamedTuple):
    """Facts about this installation, and what is wrong with it, if anything."""

    facts: dict[str, str]
    problems: list[str]


def _solve(name: str, device: torch.device, size: int) -> tuple[list[Tensor], float]:
    """A check's results, and the milliseconds that it takes once it is compiled."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        solve = CHECKS[name](device, size)
        results = [part.detach().cpu() for part in solve()]  # The copy waits for the GPU.
        start = time.perf_counter()
        solve()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    return results, 1000 * (time.perf_counter() - start)


def _largest_difference(actual: list[Tensor], expected: list[Tensor]) -> float:
    pairs = zip(actual, expected, strict=True)
    gaps = [((a - e).abs() / (1 + e.abs())).where(a != e, 0.0).max() for a, e in pairs]
    return float(torch.stack(gaps).max())


def doctor(device: str | torch.device = "auto") -> Diagnosis:
    """Report the versions, the device and its back end, and check and time every kernel.

    A GPU is compared with the CPU, and the CPU's kernels with plain torch.

    Args:
        device: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
    """
    device, cpu = choose_device(device), torch.device("cpu")
    on_gpu, chosen = device.type == "cuda", backends.backend_name(device)
    baseline = "numba" if on_gpu else "reference"
    size = _INTERPRETED_SIZE if chosen == "triton" and not on_gpu else _SIZE
    threads = f"{torch.get_num_threads()} threads"
    rows = {"check": f"{'difference':>10}{f'{device} ms':>12}{f'cpu {baseline} ms':>20}"}
    problems = []
    for name in track(CHECKS, "Compiling and checking kernels"):
        try:
            with warnings.catch_warnings(action="ignore"):  # A failure of Triton is reported below.
                actual, actual_ms = _solve(name, device, size)
            with backends.use_backend(baseline):
                expected, expected_ms = _solve(name, cpu, size)
        except RuntimeError as error:  # Carry on with the other checks.
            rows[name] = f"{'failed':>10}"
            problems.append(f"The check {name!r} failed: {error}")
            continue
        difference = _largest_difference(actual, expected)
        rows[name] = f"{difference:>10.1e}{actual_ms:>12.2f}{expected_ms:>20.2f}"
        if not difference < _TOLERANCE:
            problems.append(f"Wrong results in {name!r}. Set HMMTORCH_BACKEND=reference.")
    problems += [f"Triton cannot run ({x}). {why}" for x, why in backends.failures.items()]
    hardware = f"{torch.cuda.get_device_name(device)}, {threads}" if on_gpu else threads
    facts = versions() | {"device": f"{device} ({hardware})"}
    facts |= {"back end": backends.backend_name(device), **rows}
    try:
        FrontEnd(MFCC(), sample_rate=8000).extract([torch.arange(800.0).sin()], 8000, device=device)
    except InputError as error:
        problems.append(str(error))
    return Diagnosis(facts, problems)
