"""Validation and conversion of Gaussian mixture parameters, in the data's units."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hmmtorch.devices import widest_dtype
from hmmtorch.emissions.gaussian.covariances import FORMS, Diagonal, Full, common_form
from hmmtorch.emissions.probabilities import as_float64, check_probabilities
from hmmtorch.errors import InputError


def check_covariances(given: Tensor) -> None:
    """Validate variances ``(S, M, D)`` or covariance matrices ``(S, M, D, D)``."""
    if given.ndim == 4:
        symmetric = torch.allclose(given, given.mT, atol=1e-6 * float(given.abs().max()))
        valid = symmetric and not torch.linalg.cholesky_ex(given).info.any()
    else:
        valid = bool((given > 0).all())
    if not (valid and given.isfinite().all()):
        raise InputError("covariances must be finite, symmetric and positive definite.")


class GaussianValues(NamedTuple):
    """float64 ``(S, M, D)`` means, ``(S, M, D)`` or ``(S, M, D, D)`` covariances, and weights."""

    means: Tensor
    covariances: Tensor
    weights: Tensor

    @staticmethod
    def shape_of(means: Any) -> tuple[int, int, int]:
        shape = as_float64(means).shape
        if len(shape) not in (2, 3):
            wanted = "(n_states, n_components, n_features) or (n_states, n_features)"
            raise InputError(f"means must be {wanted}, not {tuple(shape)}.")
        return shape[0], shape[1] if len(shape) == 3 else 1, shape[-1]

    @classmethod
    def checked(cls, means: Any, covariances: Any, weights: Any, form: Diagonal | Full) -> Self:
        shape = cls.shape_of(means)
        means = as_float64(means).reshape(shape)
        if not means.isfinite().all():
            raise InputError("means holds NaN or infinity.")
        given = as_float64(covariances)
        tied = form.shape(*shape)
        if [n for n in given.shape if n != 1] != [n for n in tied if n != 1]:
            raise InputError(f"covariances must have shape {tied}, not {tuple(given.shape)}.")
        given = given.reshape(tied)
        check_covariances(given)
        if weights is None:
            weights = torch.full(shape[:2], 1 / shape[1], dtype=torch.float64)
        weights = check_probabilities("weights", weights, shape[:2])
        return cls(means, given.expand(*shape, *given.shape[3:]), weights)

    def global_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each feature, if all the states were equally likely."""
        variances = self.covariances
        if variances.ndim == 4:
            variances = variances.diagonal(dim1=-2, dim2=-1)
        shares = self.weights[..., None] / len(self.weights)
        mean = (shares * self.means).sum((0, 1))
        return mean, (shares * (variances + (self.means - mean).square())).sum((0, 1))

    def promoted(self, n_components: int, covariance: str) -> "GaussianValues":
        """The same densities in a more general form, padded with zero-weight components."""
        slots = torch.arange(n_components, device=self.means.device)
        present = self.weights.shape[1]
        means, covariances, weights = (part[:, slots.clamp(max=present - 1)] for part in self)
        if isinstance(FORMS[covariance], Full) and covariances.ndim == 3:
            covariances = covariances.diag_embed()
        return GaussianValues(means, covariances, weights * (slots < present))


def to_common_form(mixtures: Sequence[Any]) -> Sequence[Any]:
    """Equivalent mixtures with the same ``n_components``, covariance type and standardisation."""
    first = mixtures[0]
    shapes = {(x.n_components, x.covariance) for x in mixtures}
    same_units = (x.center.equal(first.center) and x.scale.equal(first.scale) for x in mixtures)
    if len(shapes) == 1 and all(same_units):
        return mixtures
    covariance = common_form({form for _, form in shapes})
    settings: dict[str, Any] = {"n_components": max(shapes)[0], "covariance": covariance}
    exact = (x.select(0, x.n_states).to(widest_dtype(x.center.device)) for x in mixtures)
    values = [GaussianValues(x.means, x.covariances, x.weights).promoted(**settings) for x in exact]
    moments = GaussianValues(*map(torch.cat, zip(*values, strict=True))).global_moments()
    converted = []
    for original, value in zip(mixtures, values, strict=True):
        mixture = type(original)(**original.settings() | settings).to(first.location)
        mixture._assign(value, moments)
        mixture.initialized = original.initialized
        # The floor is relative to the scale, and must not rise in absolute terms.
        shrink = min(float((x.scale / mixture.scale).min()) for x in mixtures) ** 2
        mixture.variance_floor *= min(1.0, shrink)
        converted.append(mixture)
    return converted
