"""How often a default fit ends well below the random HMM that made its data, beside hmmlearn."""

import argparse
import time
from collections import Counter
from typing import Any

import numpy as np
import torch
from hmmlearn import hmm as hmmlearn

import hmmtorch as ht

_FRAMES, _NATS = 3000, 5


def random_source(rng: np.random.Generator, gaussian: bool) -> ht.HMM:
    """3 to 5 overlapping states, with self-transitions near 0.8."""
    n_states = int(rng.integers(3, 6))
    stay = rng.uniform(0.7, 0.9, n_states)
    leave = rng.dirichlet(np.ones(n_states), n_states) * (1 - np.eye(n_states))
    transitions = np.diag(stay) + leave * ((1 - stay) / leave.sum(1))[:, None]
    if gaussian:
        shape = n_states, int(rng.integers(1, 4))
        means, variances = rng.normal(0, 1.5, shape), rng.uniform(0.3, 2, shape)
        return ht.HMM(
            ht.GaussianMixture.from_parameters(means, variances), transition_probs=transitions
        )
    table = rng.dirichlet(np.full(int(rng.integers(4, 11)), 0.7), n_states)
    return ht.HMM(ht.Categorical.from_parameters(table), transition_probs=transitions)


def fit_ours(source: Any, frames: torch.Tensor) -> float:
    model = ht.HMM(type(source.emissions)(**source.emissions.settings()))
    ht.fit(model, [frames], progress=False)
    return model.log_prob([frames]).item()


def fit_hmmlearn(source: Any, frames: torch.Tensor) -> float:
    kind = hmmlearn.GaussianHMM if frames.is_floating_point() else hmmlearn.CategoricalHMM
    return kind(source.n_states, random_state=0).fit(frames.numpy()).score(frames.numpy())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, generator = (
        np.random.default_rng(options.seed),
        torch.Generator().manual_seed(options.seed),
    )
    fits = {"hmmtorch": fit_ours, "hmmlearn": fit_hmmlearn}
    poor: Counter[str] = Counter()
    seconds: dict[str, list[float]] = {name: [] for name in fits}
    for number in range(options.models):
        source = random_source(rng, gaussian=number % 2 == 0)
        frames = source.sample(_FRAMES, generator=generator).frames
        for name, fit in fits.items():
            start, score = time.perf_counter(), fit(source, frames)
            seconds[name].append(time.perf_counter() - start)
            poor[name] += score < source.log_prob([frames]).item() - _NATS
    for name, times in seconds.items():
        print(
            f"{name}: {poor[name]} of {options.models} fits are over {_NATS} nats too low. "
            f"The median takes {np.median(times):.2f} s."
        )


if __name__ == "__main__":
    main()
