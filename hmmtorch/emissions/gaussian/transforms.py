"""Linear transforms of the features that suit diagonal Gaussians: fMLLR and MLLT.

Both (Gales, 1998 and 1999) are estimated on standardised frames. The matrices are small,
and are solved on the host.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.devices import to_device, wide
from hmmtorch.emissions.gaussian.mixture import GaussianMixture
from hmmtorch.emissions.statistics import Statistics

_SWEEPS = 10  # Passes over a transform's rows.
_CHUNK = 2048  # Frames whose components stay in the cache.


def _components(mixture: GaussianMixture, z: Tensor, states: Tensor) -> tuple[Tensor, ...]:
    """The posteriors ``(N, M)``, means and precisions of each standardised frame's components."""
    means, log_roots = mixture.location[states].to(z), mixture.whitening[states].to(z)
    precisions, log_peaks = (2 * log_roots).exp(), mixture.mixing()[states] + log_roots.sum(-1)
    squares = (z[:, None] - means).square_().mul_(precisions).sum(-1)
    return (log_peaks - squares / 2).softmax(-1), means, precisions


def _scatters(x: Tensor, precisions: Tensor) -> Tensor:
    """For each column of ``precisions``, the sum of ``x``'s outer products weighted by it."""
    rows, columns = torch.triu_indices(x.shape[1], x.shape[1], device=x.device)
    sums = x.new_empty(precisions.shape[1], x.shape[1], x.shape[1])
    products = x.T.contiguous()[rows].mul_(x.T.contiguous()[columns])
    sums[:, rows, columns] = sums[:, columns, rows] = (products @ precisions).T
    return wide(sums)


def fmllr_statistics(
    mixture: GaussianMixture, frames: Tensor, adapted: Tensor, states: Tensor
) -> Statistics:
    """Sums over ``frames`` ``(N, D)`` in ``states``, with component posteriors from ``adapted``."""

    def chunk(x: Tensor, y: Tensor, states: Tensor) -> Statistics:
        posteriors, means, precisions = _components(mixture, mixture.z_scores(y), states)
        precisions *= posteriors[..., None]
        extended = pad(mixture.z_scores(x), (0, 1), value=1.0)
        count = wide(torch.ones_like(states)).sum()
        linear = wide((precisions * means).sum(1).T @ extended)
        quadratic = _scatters(extended, precisions.sum(1))
        return Statistics(count=count, linear=linear, quadratic=quadratic)

    return Statistics.total(map(chunk, *(x.split(_CHUNK) for x in (frames, adapted, states))))


def mllt_statistics(mixture: GaussianMixture, frames: Tensor, states: Tensor) -> Statistics:
    """The scatter of ``frames`` ``(N, D)`` about the likeliest components of their ``states``."""

    def chunk(x: Tensor, states: Tensor) -> Statistics:
        posteriors, means, precisions = _components(mixture, z := mixture.z_scores(x), states)
        own = torch.arange(len(x), device=x.device), posteriors.argmax(1)
        count = wide(torch.ones_like(states)).sum()
        return Statistics(count=count, quadratic=_scatters(z - means[own], precisions[own]))

    return Statistics.total(map(chunk, frames.split(_CHUNK), states.split(_CHUNK)))


def _by_rows(
    count: NDArray[Any], linear: NDArray[Any], quadratic: NDArray[Any], start: NDArray[Any]
) -> NDArray[Any]:
    """Maximise ``count * log|A| + sum(w @ linear[i] - w @ quadratic[i] @ w / 2)`` over the rows
    ``w`` of a transform whose first columns are ``A``. The first axis indexes problems."""
    transform, size, inverses = start[..., None].copy(), start.shape[1], np.linalg.inv(quadratic)
    rests, count = inverses @ linear[..., None], count[:, None, None]
    for _ in range(_SWEEPS):
        cofactors = np.linalg.inv(transform[:, :, :size, 0]).swapaxes(1, 2).copy()
        for row in range(size):
            own, rest = cofactors[:, row, None], rests[:, row]
            along = inverses[:, row, :, :size] @ own.swapaxes(1, 2)
            a, b = own @ along[:, :size], own @ rest[:, :size]
            new = rest + along * (((b * b + 4 * a * count) ** 0.5 - b) / (2 * a))
            change = cofactors @ (new - transform[:, row])[:, :size]  # Sherman and Morrison.
            cofactors -= change * (own / (1 + change[:, row, None]))
            transform[:, row] = new
    return transform[..., 0]


def update_fmllr(sums: Sequence[Statistics], transforms: Tensor, prior_frames: float) -> Tensor:
    """Each speaker's next transform, ``(N, D, D + 1)``. The prior is pseudo-frames that favour the
    identity."""
    count, linear, quadratic = (
        torch.stack([x[name] for x in sums]).numpy(force=True).astype(np.float64)
        for name in ("count", "linear", "quadratic")
    )
    identity, counts = np.eye(transforms.shape[2]), count[:, None, None]
    # The pseudo-frames have unit variance, and the frames' mean precision within a Gaussian.
    precisions = np.where(counts > 0, quadratic[:, :, -1, -1:] / counts.clip(min=1e-30), 1)
    linear += prior_frames * (precisions - 1) * identity[:-1]
    quadratic += prior_frames * precisions[..., None] * identity
    start = transforms.numpy(force=True).astype(np.float64)
    result = _by_rows(count + prior_frames, linear, quadratic, start)
    return to_device(torch.from_numpy(result), transforms.device).to(transforms.dtype)


def apply_fmllr(mixture: GaussianMixture, transform: Tensor, frames: Tensor) -> Tensor:
    z = mixture.z_scores(frames)
    return mixture.center + mixture.scale * (z @ transform[:, :-1].T.to(z) + transform[:, -1].to(z))


@torch.no_grad()
def apply_mllt(mixture: GaussianMixture, sums: Statistics) -> Tensor:
    """Estimate the MLLT, apply it to the means, and return the matrix to apply to the frames."""
    count, quadratic = float(sums["count"]), sums["quadratic"].numpy(force=True)
    identity = np.eye(len(quadratic))
    # One pseudo-frame for each feature keeps every scatter invertible.
    problem = count + len(identity), 0 * identity, quadratic + len(identity) * identity, identity
    (best,) = _by_rows(*(np.array([x]) for x in problem))
    rotation = to_device(torch.from_numpy(best), mixture.center.device).to(mixture.center)
    mixture.location.copy_(mixture.location @ rotation.T)
    rotation = mixture.scale[:, None] * rotation / mixture.scale
    mixture.center.copy_(rotation @ mixture.center)
    return rotation
