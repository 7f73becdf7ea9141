"""A model's free parameters, for information criteria."""

from torch import nn

from hmmtorch.emissions import GaussianMixture, SemiContinuous
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.models.durations import UniformDurations


def _of_gaussians(mixture: GaussianMixture) -> int:
    """Components that were never split off do not count."""
    n_active, shape = int(mixture.mixing.allowed.sum()), mixture.whitening.shape
    n_covariances = n_active if shape[:2] == mixture.location.shape[:2] else shape[0] * shape[1]
    each = shape[2] * (shape[2] + 1) // 2 if len(shape) == 4 else shape[2]
    return n_active * mixture.n_features + n_covariances * each


def count_parameters(module: nn.Module) -> int:
    """A row of probabilities has one fewer than its entries, and a covariance is symmetric."""
    if isinstance(module, Probabilities):
        return int((module.allowed.sum(-1) - 1).clamp(min=0).sum())
    if isinstance(module, UniformDurations):
        return module.bounds.numel()
    parts, own = list(module.children()), sum(x.numel() for x in module.parameters(recurse=False))
    if isinstance(module, GaussianMixture):
        own = _of_gaussians(module)
    if isinstance(module, SemiContinuous):  # Its codebooks only start its Gaussians.
        parts.remove(module.codebooks)
    return own + sum(map(count_parameters, parts))
