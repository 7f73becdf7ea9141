"""What is installed, and whether the chosen back end agrees with the reference."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.emissions import GaussianMixture
from hmmtorch.errors import InputError
from hmmtorch.features import MFCC, FrontEnd
from hmmtorch.kernels import backends
from hmmtorch.models import HMM
from hmmtorch.versions import versions
from hmmtorch.workflows.setup import choose_device

_TOLERANCE = 1e-3


class Diagnosis(NamedTuple):
    """Facts about this installation, and what is wrong with it, if anything."""

    facts: dict[str, str]
    problems: list[str]


def _answers(topology: str, device: torch.device) -> list[Tensor]:
    """Scores, gradients and best paths, which between them run every kernel."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        hmm = HMM(GaussianMixture(5, 2, 3), topology).to(device)
        sequences = [torch.randn(n_frames, 3) for n_frames in (23, 7, 16)]
        scores = hmm.log_prob(sequences)
        gradients = torch.autograd.grad(scores.sum(), list(hmm.parameters()))
    best = hmm.viterbi(sequences)
    return [scores.detach(), *gradients, best.scores, *best.paths]


def _largest_difference(topology: str, device: torch.device) -> float:
    actual = _answers(topology, device)
    with backends.use_backend("reference"):
        expected = _answers(topology, torch.device("cpu"))
    pairs = zip(actual, expected, strict=True)
    return float(torch.stack([((a.cpu() - e).abs() / (1 + e.abs())).max() for a, e in pairs]).max())


def doctor(device: str | torch.device = "auto") -> Diagnosis:
    """Report the versions, the device and its back end, and check that back end."""
    device = choose_device(device)
    facts = versions()
    on_gpu = device.type == "cuda"
    hardware = (
        torch.cuda.get_device_name(device) if on_gpu else f"{torch.get_num_threads()} threads"
    )
    with warnings.catch_warnings(action="ignore"):  # A failure of Triton is reported below.
        differences = {
            name: _largest_difference(topology, device)
            for name, topology in [("banded", "left_to_right"), ("dense", "ergodic")]
        }
    facts |= {"device": f"{device} ({hardware})", "back end": backends.backend_name(device)}

    problems = [f"{name} cannot run. {reason}" for name, reason in backends.failures.items()]
    for name, difference in differences.items():
        facts[f"{name} kernels"] = f"differ from the reference by {difference:.1e}"
        if not difference < _TOLERANCE:
            problems.append(f"The {name} kernels are wrong. Set HMMTORCH_BACKEND=reference.")
    try:
        FrontEnd(MFCC(), sample_rate=8000).extract([torch.arange(800.0).sin()], 8000, device=device)
    except InputError as error:
        problems.append(str(error))
    return Diagnosis(facts, problems)
