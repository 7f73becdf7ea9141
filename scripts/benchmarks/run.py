"""Time hmmtorch beside its peers. docs/performance.md describes the method."""

import argparse
import logging
from importlib.metadata import version
from pathlib import Path

import torch
from digits import load_digits
from long_sequence import long_sequence
from scaling import scaling
from scoring import scoring
from small_jobs import small_jobs
from switching import switching
from training import em, mmi
from warping import warping

from hmmtorch.workflows.setup import choose_device

_PACKAGES = (
    "torch",
    "numba",
    "hmmlearn",
    "pomegranate",
    "dynamax",
    "jax",
    "dtaidistance",
    "statsmodels",
)
_TASKS = {
    "scoring": scoring,
    "em": em,
    "mmi": mmi,
    "long": long_sequence,
    "scaling": scaling,
    "dtw": warping,
    "switching": switching,
    "small": small_jobs,
}


def main() -> None:
    tasks = [*_TASKS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fsdd", type=Path, required=True, help="the folder of FSDD")
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument("--only", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--repeats", type=int, default=7)
    arguments = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)

    device = choose_device(arguments.device)
    print(
        f"{device}, {torch.get_num_threads()} threads;", *(f"{p} {version(p)}" for p in _PACKAGES)
    )
    digits = load_digits(arguments.fsdd, device)
    for name in arguments.only:
        _TASKS[name](digits, device, arguments.repeats)


if __name__ == "__main__":
    main()
