"""Keeping some states of an emission alike, such as the silence around every word.

Each keeps its own row of parameters, so the kernels need not know. ``tied`` is a mask of states.
"""

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import Composite
from hmmtorch.emissions.stacking import is_among, tensors
from hmmtorch.emissions.statistics import Statistics


def _shared(rows: Tensor, tied: Tensor, *, mean: bool) -> Tensor:
    """``rows``, with the tied ones replaced by their mean or by the first of them."""
    mask = tied.view(-1, *[1] * (rows.ndim - 1))
    common = rows[tied.byte().argmax(0, keepdim=True)]
    if mean and rows.is_floating_point():  # About the first, so that equal rows stay exact.
        common = common + ((rows - common) * mask).sum(0) / tied.sum()
    return common.where(mask, rows)


def pool_statistics(emissions: Emission, statistics: Statistics, tied: Tensor) -> Statistics:
    """Give every tied state their mean statistics. If they were alike, they then stay so."""
    parts = emissions.inner_emissions() if isinstance(emissions, Composite) else {}
    pooled = Statistics(statistics)
    for name, value in statistics.items():
        if name in parts:
            pooled[name] = pool_statistics(parts[name], value, tied)
        elif isinstance(value, Tensor) and value.shape[:1] == tied.shape:
            pooled[name] = _shared(value, tied, mean=True)
    return pooled


@torch.no_grad()
def tie_parameters(emissions: Emission, tied: Tensor, *, mean: bool) -> None:
    """Set every tied state to their mean, or to the first if their components may not match."""
    for name, tensor in tensors(emissions).items():
        if tensor.shape[:1] == tied.shape and not is_among(name, emissions.shared):
            tensor.copy_(_shared(tensor, tied, mean=mean))
    for part in emissions.parts if isinstance(emissions, Composite) else ():
        tie_parameters(part, tied, mean=mean)
