"""State tying, such as for the silence around every word.

Tied states keep separate but equal rows of parameters, so the kernels need no special case.
``tied`` is a boolean mask over the states.
"""

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import Composite
from hmmtorch.emissions.stacking import is_among, tensors
from hmmtorch.emissions.statistics import Statistics


def _tie_rows(rows: Tensor, tied: Tensor, *, mean: bool) -> Tensor:
    """``rows``, with the tied ones replaced by their mean or by the first of them."""
    mask = tied.view(-1, *[1] * (rows.ndim - 1))
    common = rows[tied.byte().argmax(0, keepdim=True)]
    if mean and rows.is_floating_point():  # Offsets from the first keep equal rows exact.
        common = common + ((rows - common) * mask).sum(0) / tied.sum()
    return common.where(mask, rows)


def pool_statistics(emissions: Emission, statistics: Statistics, tied: Tensor) -> Statistics:
    """Average the tied states' statistics, so that an update keeps their parameters equal."""
    parts = emissions.inner_emissions() if isinstance(emissions, Composite) else {}
    pooled = Statistics(statistics)
    for name, value in statistics.items():
        if name in parts:
            pooled[name] = pool_statistics(parts[name], value, tied)
        elif isinstance(value, Tensor) and value.shape[:1] == tied.shape:
            pooled[name] = _tie_rows(value, tied, mean=True)
    return pooled


@torch.no_grad()
def tie_parameters(emissions: Emission, tied: Tensor, *, mean: bool) -> None:
    """Set the tied states' parameters to their mean or, without ``mean``, to the first state's.
    Use the latter when their mixture components may not correspond."""
    for name, tensor in tensors(emissions).items():
        if tensor.shape[:1] == tied.shape and not is_among(name, emissions.shared):
            tensor.copy_(_tie_rows(tensor, tied, mean=mean))
    for part in emissions.parts if isinstance(emissions, Composite) else ():
        tie_parameters(part, tied, mean=mean)
