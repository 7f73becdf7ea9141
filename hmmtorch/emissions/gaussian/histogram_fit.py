"""Gaussians fitted to histograms, not to moments (Rabiner et al., section 2.1).

Each cluster's frames are binned along the eigenvectors of its covariance, in standard deviations
from its mean. Every histogram then has the same bins, so one table of candidates serves them all.
"""

import torch
from torch import Tensor

from hmmtorch.devices import wide
from hmmtorch.emissions.gaussian.mixture import GaussianMixture
from hmmtorch.emissions.statistics import Statistics

_RANGE = 3.0  # Standard deviations on each side. Frames beyond are left out.
_FRAMES_PER_BIN = 4  # With fewer, a cluster keeps its sample estimates.
_CHUNK = 2048


def fit_histograms(counts: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation that minimise ``sum((expected - observed)**2 / observed)``
    over the non-empty bins. ``counts`` is ``(..., bins)``, from ``-_RANGE`` to ``_RANGE``."""

    def span(low: float, high: float, size: int) -> Tensor:
        return torch.linspace(low, high, size, dtype=counts.dtype, device=counts.device)

    means, stds = torch.cartesian_prod(span(-0.6, 0.6, 41), span(-0.8, 0.4, 41).exp()).T
    edges = span(-_RANGE, _RANGE, counts.shape[-1] + 1)[:, None]
    expected = torch.special.ndtr((edges - means) / stds).diff(dim=0)
    expected = expected / expected.sum(0)
    observed = counts.flatten(0, -2) / counts.sum(-1).reshape(-1, 1).clamp(min=1e-30)
    best = []
    for part in observed.split(_CHUNK):
        inverse = torch.where(part > 0, 1 / part, 0.0)
        best.append((inverse @ expected.square() - 2 * (inverse * part) @ expected).argmin(1))
    choice = torch.cat(best).view(counts.shape[:-1])
    return means[choice], stds[choice]


class HistogramFit:
    """``accumulate`` and ``update`` for one round of fitting ``mixture``'s current clusters."""

    def __init__(self, mixture: GaussianMixture, n_bins: int) -> None:
        self._mixture, self._n_bins = mixture, n_bins
        self._means, covariances = wide(mixture.means), wide(mixture.covariances)
        self._full = covariances.ndim == 4
        variances, axes = torch.linalg.eigh(covariances) if self._full else (covariances,) * 2
        self._stds: Tensor = variances.sqrt()
        self._axes: Tensor = axes

    def accumulate(self, frames: Tensor, occupancy: Tensor, models: Tensor | None) -> Statistics:
        """Each frame goes to the nearest component of its most occupied state."""
        mixture = self._mixture
        mass, states = occupancy.max(-1)
        states = states if models is None else states + mixture.n_states * models[:, None]
        counts = self._means.new_zeros(self._means.numel(), self._n_bins)
        features = torch.arange(mixture.n_features, device=frames.device)
        chunks = (part.flatten(0, 1).split(_CHUNK) for part in (frames, states, mass))
        for x, state, weight in zip(*chunks, strict=True):
            offsets = x[:, None] - self._means[state]
            distances = (offsets / mixture.clustering_scale).square().sum(-1)
            nearest = distances.where(mixture.mixing.allowed[state], torch.inf).argmin(1)
            offset = x - self._means[state, nearest]
            if self._full:
                offset = (offset[:, None] @ self._axes[state, nearest])[:, 0]
            z = offset / self._stds[state, nearest]
            bins = ((z / _RANGE + 1) * self._n_bins / 2).long().clamp(0, self._n_bins - 1)
            rows = (state * mixture.n_components + nearest)[:, None] * len(features) + features
            inside = wide(weight[:, None] * (z.abs() < _RANGE))
            counts.index_put_((rows, bins), inside, accumulate=True)
        return Statistics(counts=counts.view(*self._means.shape, -1))

    def update(self, statistics: Statistics) -> None:
        counts = statistics["counts"]
        shift, ratio = fit_histograms(counts)
        enough = counts.sum(-1) >= _FRAMES_PER_BIN * self._n_bins
        shift = self._stds * shift * enough
        covariances = (self._stds * ratio.where(enough, 1.0)).square()
        if self._full:
            shift = (self._axes @ shift[..., None])[..., 0]
            covariances = (self._axes * covariances[..., None, :]) @ self._axes.mT
        self._mixture.set_components(self._means + shift, covariances)
