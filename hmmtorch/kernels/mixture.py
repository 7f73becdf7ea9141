"""Gaussian mixtures as torch operators: state scores, and their moments.

For ``G`` stacked models of ``S`` states, ``M`` components and ``D`` features:

- ``frames`` is ``(B, T, D)``;
- ``means`` is ``(G, S, M, D)``;
- ``inverse_std`` is the same or, for full covariances, ``(G, S, M, D, D)``: a lower triangular
  ``L`` with precision ``L @ L.T``;
- ``log_peak`` is ``(G, S, M)``: each weighted component's log density at its own mean;
- ``models`` ``(B,)`` indexes the model that scores each sequence. If it is None, ``G`` is 1.

The moments are EM's statistics and, rescaled, the gradient, so one kernel serves both.
"""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.devices import wide, widest_dtype
from hmmtorch.kernels.autograd import differentiable, implement, undispatched
from hmmtorch.kernels.backends import call
from hmmtorch.kernels.inputs import MixtureInputs

_MIXTURE = "Tensor frames, Tensor means, Tensor inverse_std, Tensor log_peak, Tensor? models"

torch.library.define("hmmtorch::mixture_scores", f"({_MIXTURE}) -> Tensor")
torch.library.define(
    "hmmtorch::mixture_moments", f"({_MIXTURE}, Tensor occupancy) -> (Tensor, Tensor, Tensor)"
)

moments = undispatched("mixture_moments")
"""Given each state's occupancy ``(B, T, S)``: each component's occupancy ``(G, S, M)`` and its
sums of ``x - mean`` and of its square, shaped like ``means`` and ``inverse_std``. All float64."""


def scores(
    frames: Tensor, means: Tensor, inverse_std: Tensor, log_peak: Tensor, models: Tensor | None
) -> Tensor:
    """Each state's log density, ``(B, T, S)``. Differentiable in every float argument."""
    if frames.requires_grad and torch.is_grad_enabled():
        # The moments give no gradient for the frames, so autograd uses the reference back end.
        from hmmtorch.kernels.reference import mixture

        return mixture.scores(MixtureInputs(frames, means, inverse_std, log_peak, models))
    return _differentiable_scores(frames, means, inverse_std, log_peak, models)


def _scores(*arguments: Any) -> Tensor:
    return call("mixture", "scores", MixtureInputs(*arguments)).contiguous()


def _moments(*arguments: Any) -> tuple[Tensor, ...]:
    sums = call("mixture", "moments", MixtureInputs(*arguments[:-1]), arguments[-1])
    return tuple(part.contiguous() for part in sums)


implement("mixture_scores", _scores)
implement("mixture_moments", _moments)


@torch.library.register_fake("hmmtorch::mixture_scores")
def _scores_shape(frames: Tensor, means: Tensor, *inputs: Any) -> Tensor:
    return frames.new_empty(*frames.shape[:2], means.shape[1])


@torch.library.register_fake("hmmtorch::mixture_moments")
def _moments_shapes(frames: Tensor, means: Tensor, factor: Tensor, *_: Any) -> tuple[Tensor, ...]:
    shapes = means.shape[:3], means.shape, factor.shape
    return tuple(means.new_empty(shape, dtype=widest_dtype(means.device)) for shape in shapes)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


def gradients(sums: tuple[Tensor, ...], inverse_std: Tensor) -> tuple[Tensor, ...]:
    """The gradients of ``means``, ``inverse_std`` and ``log_peak``, from the moments of the
    scores' gradient."""
    count, first, second = sums
    if inverse_std.ndim == first.ndim:
        count, first, second = (part.to(inverse_std.dtype) for part in sums)
        return first * inverse_std * inverse_std, -second * inverse_std, count
    factor = wide(inverse_std)
    grads = (factor @ (factor.mT @ first[..., None]))[..., 0], -second @ factor, count
    return tuple(part.to(inverse_std.dtype) for part in grads)


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return None, *gradients(moments(*ctx.saved_tensors, grad), ctx.saved_tensors[2]), None


_differentiable_scores = differentiable("mixture_scores", _save, _gradients)
