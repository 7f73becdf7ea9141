"""A model's free parameters, for information criteria."""

from torch import nn

from hmmtorch.emissions import GaussianMixture, SemiContinuous
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.models.durations import UniformDurations


def _count_gaussian_parameters(mixture: GaussianMixture) -> int:
    """Count only active components, not those still to be created by mixture splitting."""
    n_active, shape = int(mixture.mixing.allowed.sum()), mixture.whitening.shape
    n_covariances = n_active if shape[:2] == mixture.location.shape[:2] else shape[0] * shape[1]
    per_covariance = shape[2] * (shape[2] + 1) // 2 if len(shape) == 4 else shape[2]
    return n_active * mixture.n_features + n_covariances * per_covariance


def count_parameters(module: nn.Module) -> int:
    """Count free parameters, allowing for sum-to-one constraints and symmetric covariances."""
    if isinstance(module, Probabilities):
        return int((module.allowed.sum(-1) - 1).clamp(min=0).sum())
    if isinstance(module, UniformDurations):
        return module.bounds.numel()
    children, count = (
        list(module.children()),
        sum(x.numel() for x in module.parameters(recurse=False)),
    )
    if isinstance(module, GaussianMixture):
        count = _count_gaussian_parameters(module)
    if isinstance(module, SemiContinuous):  # Its codebooks only initialise its Gaussians.
        children.remove(module.codebooks)
    return count + sum(map(count_parameters, children))
