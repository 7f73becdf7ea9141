"""Drawing state paths a frame at a time. Shapes are in ``kernels.sampling``."""

import math

import numpy as np
from torch import Tensor

from hmmtorch.kernels.cpu.support.runtime import Array, array, kernel


@kernel
def _walk_back(
    log_alpha: Array, by_target: Array, uniform: Array, lengths: Array, paths: Array
) -> None:
    n_states = log_alpha.shape[2]
    arrivals = np.empty(n_states)
    for b in range(len(paths)):
        for t in range(lengths[b] - 2, -1, -1):
            top, total, choice = -math.inf, 0.0, 0
            for state in range(n_states):
                arrivals[state] = log_alpha[b, t, state] + by_target[b, paths[b, t + 1], state]
                top = max(top, arrivals[state])
            for state in range(n_states):
                total += math.exp(arrivals[state] - top)
                arrivals[state] = total
            while choice < n_states - 1 and arrivals[choice] <= uniform[b, t] * total:
                choice += 1
            paths[b, t] = choice


def walk_back(
    log_alpha: Tensor, log_trans: Tensor, uniform: Tensor, lengths: Tensor, paths: Tensor
) -> None:
    _walk_back(*map(array, (log_alpha, log_trans.mT.double(), uniform, lengths, paths)))
