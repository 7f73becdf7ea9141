"""Diagonal mixtures and a banded forward pass as one operation, for the CPU.

The state scores never leave the cache, padding costs nothing, and a state takes one logarithm per
frame instead of two. It equals ``kernels.mixture.scores`` followed by ``kernels.trellis.forward``,
which handle all other cases.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hmmtorch.devices import is_transformed
from hmmtorch.kernels import mixture, small_jobs
from hmmtorch.kernels.backends import backend_name, call
from hmmtorch.kernels.inputs import MixtureInputs
from hmmtorch.kernels.trellis import checked_lengths


def pays(frames: Tensor, lengths: Any, n_states: int) -> bool:
    """Whether to use the fused kernel. It needs at least one sequence per thread."""
    if torch.compiler.is_compiling() or type(frames) is not Tensor or type(lengths) is not Tensor:
        return False
    if is_transformed() or small_jobs.is_small(frames, n_states * frames.shape[-1]):
        return False
    fits = frames.ndim == 3 and lengths.shape == frames.shape[:1] and lengths.dtype == torch.int64
    on_cpu = frames.is_cpu and lengths.is_cpu and backend_name(frames.device) == "numba"
    return fits and on_cpu and len(frames) >= torch.get_num_threads()


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, keep: bool, *inputs: Tensor) -> Tensor:
        scores, ctx.trace = call("fused", "forward", MixtureInputs(*inputs[:4]), *inputs[4:], keep)
        ctx.save_for_backward(*inputs)
        return scores

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        from hmmtorch.kernels.cpu import fused

        *mixtures, band, _, _, lengths = ctx.saved_tensors
        sums, graph = fused.backward(
            inputs := MixtureInputs(*mixtures), band, lengths, ctx.trace, grad
        )
        return None, None, *mixture.gradients(sums, inputs.inverse_std), *graph, None


def log_likelihood(
    inputs: MixtureInputs, band: Tensor, log_start: Tensor, log_end: Tensor, lengths: Tensor
) -> Tensor:
    """Log likelihoods ``(B, G)``, differentiable in all but the frames.

    The mixtures are one model of ``G * S`` states. ``band`` is ``(G, S, width)``, and
    ``log_start`` and ``log_end`` are ``(G, S)``.
    """
    frames, means, inverse_std, log_peak, _ = inputs
    parameters = means, inverse_std, log_peak, band, log_start, log_end
    keep = torch.is_grad_enabled() and any(part.requires_grad for part in parameters)
    lengths = checked_lengths(lengths, frames.shape[1])
    return _LogLikelihood.apply(keep, frames, *parameters, lengths)
