"""Rows of probabilities that stay normalised under any optimiser."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.batching.sequences import as_array, is_frame
from hmmtorch.devices import at_least_float32, clamp_positive, is_at_hand, to_device, wide
from hmmtorch.errors import InputError


def as_float64(values: Any) -> Tensor:
    """Convert an array, tensor, nested list or data frame to a float64 tensor."""
    try:
        array = as_array(values, float).copy() if is_frame(values) else values
        return torch.as_tensor(array, dtype=torch.float64).detach().to_dense()
    except (TypeError, ValueError) as error:
        raise InputError(f"{str(values)[:60]!r} is not an array of numbers: {error}") from None


def check_values(name: str, values: Any, like: Tensor, *, axis: int | None = None) -> Tensor:
    """Validate finite ``values`` shaped like ``like``. They may omit ``axis`` if its size is 1."""
    array = as_float64(values)
    if axis is not None and array.ndim == like.ndim - 1 and like.shape[axis] == 1:
        array = array.unsqueeze(axis)
    if array.shape != like.shape:
        raise InputError(f"{name} must have shape {tuple(like.shape)}, not {tuple(array.shape)}.")
    if not array.isfinite().all():
        raise InputError(f"{name} holds NaN or infinity.")
    return to_device(array, like.device)


def check_probabilities(name: str, values: Any, shape: tuple[int, ...]) -> Tensor:
    """Validate that ``values`` have ``shape`` and rows that sum to 1. Returns them in float64."""
    rows = as_float64(values)
    if rows.shape != shape:
        raise InputError(f"{name} must have shape {tuple(shape)}, not {tuple(rows.shape)}.")
    if not (rows >= 0).all():
        raise InputError(f"{name} holds a negative number or NaN, but must be probabilities.")
    sums = rows.sum(-1).flatten()
    for row in (~((sums - 1).abs() < 1e-4)).nonzero()[:1, 0].tolist():
        where = f"Row {row} of {name}" if rows.ndim > 1 else name
        raise InputError(f"{where} sums to {sums[row]:.6g}, but probabilities must sum to 1.")
    return rows


class Probabilities(nn.Module):
    """Distributions over the last axis, as free logits and a mask.

    A zero probability lives in the mask, not in a logit of ``-inf``. So it stays zero whatever
    happens to the logits, and weight decay and optimisers see only finite numbers.

    Args:
        weights: The initial probabilities, which need not be normalised.
    """

    allowed: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(weights.shape))
        self.register_buffer("allowed", torch.ones(weights.shape, dtype=torch.bool))
        self.assign(weights)

    def forward(self, dtype: torch.dtype | None = None) -> Tensor:
        """Log probabilities, by default in the logits' dtype."""
        allowed, logits = self.allowed, at_least_float32(self.logits)
        if is_at_hand(allowed) and allowed.numpy().all():
            return logits.log_softmax(-1, dtype=dtype)
        # A finite fill keeps a row with nothing allowed from becoming NaN.
        forbidden = ~allowed
        logits = logits.masked_fill(forbidden, torch.finfo(logits.dtype).min)
        return logits.log_softmax(-1, dtype=dtype).masked_fill(forbidden, -math.inf)

    @torch.no_grad()
    def assign(self, weights: Tensor) -> None:
        """Set the probabilities. Zeros become forbidden."""
        self.allowed.copy_(weights > 0)
        self.logits.copy_(torch.where(weights > 0, wide(weights).log(), 0.0))

    def set(self, name: str, values: Any) -> None:
        """Validate and assign ``values``. Error messages call them ``name``."""
        rows = check_probabilities(name, values, tuple(self.logits.shape))
        self.assign(to_device(rows, self.logits.device))

    @torch.no_grad()
    def update(self, counts: Tensor, floor: float) -> None:
        """Maximum-likelihood update, subject to ``floor``. Rows with no counts are unchanged."""
        if counts.shape[-1] == 1:
            return
        allowed, floor = self.allowed, min(floor, 0.5 / counts.shape[-1])
        counts = counts.contiguous().relu() * allowed  # A sparse prior may leave them negative.
        totals = counts.sum(-1, keepdim=True)
        estimate, at_hand = counts / totals, is_at_hand(counts)
        if at_hand and estimate.min().item() > floor:
            self.logits.copy_(estimate.log())
            return
        # A floor above the present value could lower the likelihood.
        floors = clamp_positive(wide(self()).exp()).clamp_(max=floor).mul_(allowed)
        # Raising some entries to the floor lowers the rest, which may take others below it.
        low = estimate <= floors
        for _ in range(3):
            raised = low.to(counts.dtype)
            free = counts.addcmul(counts, raised, value=-1)
            spare = 1 - raised.mul_(floors).sum(-1, keepdim=True)
            estimate = free.mul_(spare / clamp_positive(free.sum(-1, keepdim=True)))
            low, before = estimate <= floors, low
            if at_hand and low.equal(before):
                break
        logits = clamp_positive(torch.maximum(estimate, floors)).log_()
        self.logits.copy_(torch.where((totals > 0) & allowed, logits, self.logits))

    def n_free_parameters(self) -> int:
        return int((self.allowed.sum(-1) - 1).clamp(min=0).sum())
