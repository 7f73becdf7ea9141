"""Judging a fitted HMM: its number of parameters, their standard errors, and its residuals."""

import copy
import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import compute_dtype, wide, widest_dtype
from hmmtorch.emissions import Emission, LaplaceMixture
from hmmtorch.errors import InputError
from hmmtorch.functional.derivatives import with_gradients
from hmmtorch.functional.expansion import as_arcs, by_node, by_state
from hmmtorch.functional.graphs import Trellis
from hmmtorch.kernels.trellis import last_frame
from hmmtorch.models.inference.chain import StateChain

_GRAPH_ESTIMATES = "start_probs", "transition_probs", "transition_coefficients", "duration_probs"
_LOG_ZERO = -1e5  # Finite, so that it can be taken out of the forward variable again.


def count_parameters(module: Any) -> int:
    """The number of free parameters. A module with constraints defines ``n_free_parameters``."""
    size = sum(x.numel() for x in module.parameters(recurse=False))
    own = module.n_free_parameters() if hasattr(module, "n_free_parameters") else size
    skipped = getattr(module, "uncounted_parts", ())
    children = (x for name, x in module.named_children() if name not in skipped)
    return own + sum(map(count_parameters, children))


def emission_estimates(emissions: Emission) -> Iterator[tuple[str, Tensor]]:
    """The values that a user reads: each part's properties that can be set, or its parameters."""
    for prefix, part in emissions.named_modules(prefix="emissions"):
        names = [x for x in dir(type(part)) if getattr(getattr(type(part), x), "fset", None)]
        names = names or [x for x, _ in part.named_parameters(recurse=False)]
        for name in names if isinstance(part, Emission) else ():
            yield f"{prefix}.{name}", getattr(part, name)


def _estimates(model: StateChain) -> dict[str, Tensor]:
    names = _GRAPH_ESTIMATES if hasattr(model, "transition_probs") else ["log_trans"]
    graph = {x: y.to_dense() for x in names if (y := getattr(model, x, None)) is not None}
    return graph | dict(emission_estimates(model.emissions))


def _jacobian(outputs: Tensor, parameters: Sequence[Tensor]) -> Tensor:
    def row(output: Tensor) -> Tensor:
        grads = torch.autograd.grad(output, parameters, retain_graph=True, materialize_grads=True)
        return torch.cat([x.flatten() for x in grads])

    if not outputs.requires_grad:
        return outputs.new_zeros(len(outputs), sum(x.numel() for x in parameters))
    return torch.stack([*map(row, outputs)])


def _hessian(model: StateChain, batch: Batch, parameters: Sequence[Tensor]) -> Tensor:
    # Frames that require a gradient are scored in plain torch, which has second derivatives.
    frames = wide(batch.frames).detach().requires_grad_()
    own, lengths = model.own_trellis(batch._replace(frames=frames)), batch.lengths
    arcs, log_start, log_end = as_arcs(own.log_trans, own.log_start, own.log_end)
    scores = by_node(own.log_emissions, log_start.shape[-1])
    problem = Trellis(scores, arcs, log_start, log_end, lengths)
    occupancy, counts = with_gradients(problem, *F.expectations(*problem)[1:3])
    # The second derivative of the durations' logcumsumexp is NaN where the first is 0.
    lasts = last_frame(occupancy, lengths) + 1e-30
    expected = occupancy, counts, occupancy[:, 0], lasts
    pairs = zip((scores, arcs.log_weights, log_start, log_end), expected, strict=True)
    trainable = [(x, y.sum_to_size(x.shape)) for x, y in pairs if x.requires_grad]
    logs, uses = zip(*trainable, strict=True)
    grads = torch.autograd.grad(logs, parameters, uses, create_graph=True, materialize_grads=True)
    return _jacobian(torch.cat([x.flatten() for x in grads]), parameters)


@torch.enable_grad()
def standard_errors(fitted: StateChain, batches: Batches) -> dict[str, Tensor]:
    """Each estimate's standard error, by the delta method. Frozen parameters count as known."""
    if any(isinstance(x, LaplaceMixture) for x in fitted.modules()):
        raise InputError("A Laplace density has a kink, so no Hessian. Use the bootstrap.")
    model = copy.deepcopy(fitted).to(widest_dtype(fitted.device))
    if not (parameters := [x for x in model.parameters() if x.requires_grad]):
        raise InputError("Every parameter is frozen, so none has a standard error.")
    size, advice = sum(x.numel() for x in parameters), "Freeze some, or use the bootstrap."
    limits.check_limit("The number of parameters", size, limits.HESSIAN_ROWS, advice)
    hessian = functools.reduce(torch.add, (_hessian(model, x, parameters) for x in batches))
    values, vectors = torch.linalg.eigh(-hessian)
    if values[0] < -0.1:
        warnings.warn(
            "The model is not at a maximum of this data's likelihood, so the standard errors mean "
            "little. Call fit first, with a lower tol.",
            stacklevel=4,
        )
    # Adding to all of a row's logits changes nothing, so those directions add nothing. Any other
    # in which the likelihood is flat gives a huge error, as it should.
    floor = torch.finfo(values.dtype).eps * values.abs().max()
    spreads = vectors / values.abs().clamp(min=floor).sqrt()
    like = compute_dtype(next(fitted.parameters()))
    return {
        name: (_jacobian(x.flatten(), parameters) @ spreads).norm(dim=1).view(x.shape).to(like)
        for name, x in _estimates(model).items()
    }


def pseudo_residuals(model: StateChain, batch: Batch, generator: torch.Generator | None) -> Tensor:
    emitted = model.emit(batch.frames, batch.lengths)
    scores = model._only_known(wide(emitted).nan_to_num(neginf=_LOG_ZERO), batch)
    filtered = F.filtered(*model._open(scores, batch.inputs), lengths=batch.lengths).log_posteriors
    before = filtered - by_node(scores.nan_to_num(neginf=0.0), filtered.shape[2])
    probs = by_state(before.softmax(2), model.n_states)[..., None]
    frames, eps = wide(batch.frames), torch.finfo(probs.dtype).eps
    just_below = frames - (4 * eps * frames.abs()).clamp(min=1e-30)
    try:
        low, high = ((model.emissions.marginal_cdf(x) * probs).sum(2) for x in (just_below, frames))
    except NotImplementedError as error:
        raise InputError(f"{error} So it has no pseudo-residuals.") from None
    levels = low.lerp(high, wide(torch.rand(low.shape, generator=generator, device=low.device)))
    residuals = torch.special.ndtri(levels.clamp(eps, 1 - eps)).to(emitted.dtype)
    return residuals.masked_fill(frames[..., : low.shape[2]].isnan(), torch.nan)
