"""The covariance types, or forms, of a Gaussian mixture.

A form turns an unconstrained parameter into a whitening factor ``L``, with precision ``L @ L.T``.
A parameter of zeros is the identity. Axes that a form ties have size 1, and broadcast. Every
tensor here starts with the axes ``(models, states, components)``.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Diagonal:
    """Variances for each component. The parameter is ``-log(std)``."""

    isotropic: bool = False

    def shape(self, n_states: int, n_components: int, n_features: int) -> tuple[int, ...]:
        return n_states, n_components, 1 if self.isotropic else n_features

    def factor(self, parameter: Tensor) -> Tensor:
        return parameter.exp()

    def log_diagonal(self, parameter: Tensor) -> Tensor:
        return parameter

    def covariance(self, parameter: Tensor) -> Tensor:
        return (-2 * parameter).exp()

    def parameter(self, covariance: Tensor) -> Tensor:
        return -0.5 * covariance.log()

    def outer(self, vectors: Tensor) -> Tensor:
        return vectors.square()

    def colour(self, factor: Tensor, noise: Tensor) -> Tensor:
        """Give white ``noise`` the covariance that ``factor`` whitens."""
        return noise / factor

    def min_frames(self, n_features: int) -> int:
        """The fewest frames from which a covariance can be estimated."""
        return 2

    def floored(self, covariance: Tensor, previous: Tensor, floor: float) -> Tensor:
        """Apply the variance ``floor``, lowered to ``previous`` wherever that is below it."""
        return torch.maximum(covariance, previous.clamp(max=floor))

    def pool(self, scatter: Tensor, count: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
        """Covariances of ``shape`` from sums of squares, and the frame count of each."""
        count = count[..., None]
        return scatter.sum_to_size(shape) / count.expand_as(scatter).sum_to_size(shape), count


@dataclass(frozen=True)
class Full:
    """Covariance matrices. The parameter is lower triangular ``L``, with its diagonal as logs."""

    tie_components: bool = False
    tie_states: bool = False

    def shape(self, n_states: int, n_components: int, n_features: int) -> tuple[int, ...]:
        states = 1 if self.tie_states else n_states
        return states, 1 if self.tie_components else n_components, n_features, n_features

    def factor(self, parameter: Tensor) -> Tensor:
        return parameter.tril(-1) + self.log_diagonal(parameter).exp().diag_embed()

    def log_diagonal(self, parameter: Tensor) -> Tensor:
        return parameter.diagonal(dim1=-2, dim2=-1)

    def covariance(self, parameter: Tensor) -> Tensor:
        return torch.cholesky_inverse(self.factor(parameter))

    def parameter(self, covariance: Tensor) -> Tensor:
        # Reversing the axes gives covariance = U @ U.T with U upper triangular, and L = U^-T.
        upper = torch.linalg.cholesky_ex(covariance.flip(-2, -1)).L.flip(-2, -1)
        identity = torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device)
        factor = torch.linalg.solve_triangular(upper, identity, upper=True).mT
        return factor.tril(-1) + self.log_diagonal(factor).log().diag_embed()

    def outer(self, vectors: Tensor) -> Tensor:
        return vectors[..., :, None] * vectors[..., None, :]

    def colour(self, factor: Tensor, noise: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(factor.mT, noise[..., None], upper=True)[..., 0]

    def min_frames(self, n_features: int) -> int:
        return n_features + 1

    def floored(self, covariance: Tensor, previous: Tensor, floor: float) -> Tensor:
        values, vectors = torch.linalg.eigh(covariance)
        least = torch.linalg.eigvalsh(previous)[..., :1].clamp(min=1e-12, max=floor)
        # Past this condition number, as an outlier gives, Cholesky's method would fail.
        least = least.maximum(100 * torch.finfo(values.dtype).eps * values[..., -1:])
        return (vectors * torch.maximum(values, least)[..., None, :]) @ vectors.mT

    def pool(self, scatter: Tensor, count: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor]:
        count = count.sum_to_size(shape[:3])[..., None, None]
        return scatter.sum_to_size(shape) / count, count


FORMS: dict[str, Diagonal | Full] = {
    "spherical": Diagonal(isotropic=True),
    "diagonal": Diagonal(),
    "tied": Full(tie_components=True, tie_states=True),
    "state_tied": Full(tie_components=True),
    "full": Full(),
}


def common_form(names: set[str]) -> str:
    """The simplest form that can represent every form in ``names``."""
    if len(names) == 1:
        return next(iter(names))
    return "diagonal" if names <= {"spherical", "diagonal"} else "full"
