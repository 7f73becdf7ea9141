"""Transitions that depend on each frame's inputs, by a multinomial logit from each state.

They run on the arc kernels. Node ``i * S + j`` is the move from ``i`` to ``j``, whose log
probability at each frame is added to the emission's. Junction ``j`` joins the moves into ``j`` to
those out of it, so a frame takes ``2 * S * S`` steps.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch
from hmmtorch.devices import at_least_float32, wide
from hmmtorch.emissions.standardization import units_of
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import check_count
from hmmtorch.functional.expansion import by_state
from hmmtorch.functional.graphs import Trellis
from hmmtorch.models.transitions.base import Transitions

_MOST_STATES, _FEWER = 1000, "Use fewer states."
_NORM = 16  # Unlike a maximum, a sum of such powers is additive. Its root is a little larger.


class InputTransitions(Transitions):
    """Input-driven transitions. ``arcs`` hold at the inputs' ``center``, or without inputs."""

    parameter_groups: ClassVar = Transitions.parameter_groups | {"slopes": "transitions"}
    kind = "transition_inputs"
    center: Tensor
    scale: Tensor

    def __init__(self, n_states: int, width: int | None, floor: float, n_inputs: int) -> None:
        super().__init__(n_states, width, floor)
        self.n_inputs = check_count("transition_inputs", n_inputs)
        self._check_size(n_states * n_states * n_inputs)
        limits.check_limit("With transition_inputs, n_states", n_states, _MOST_STATES, _FEWER)
        self.slopes = nn.Parameter(torch.zeros(n_states, n_states, n_inputs))
        self.register_buffer("center", torch.zeros(n_inputs))
        self.register_buffer("scale", torch.ones(n_inputs))

    @torch.no_grad()
    def standardize_by(self, inputs: Tensor) -> None:
        """Set ``center`` and ``scale`` from ``inputs`` ``(N, n_inputs)``, if every slope is 0."""
        size = self.n_states**3 * (1 + self.n_inputs) ** 2
        limits.check_limit("The size of EM's Hessians", size, limits.PARAMETERS, _FEWER)
        if not self.slopes.any():
            center, scale = units_of(inputs[:, : self.n_inputs])
            self.center.copy_(center.float())
            self.scale.copy_(scale.float())

    def coefficients(self) -> Tensor:
        """The slopes in the inputs' units, less those of staying, or else of a row's first arc."""
        allowed = self.log_matrix()[0].isfinite()
        states = torch.arange(self.n_states, device=allowed.device)
        reference = states.where(allowed.diagonal(), allowed.byte().argmax(1))
        slopes = self.slopes - self.slopes[states, reference][:, None]
        return slopes * allowed[..., None] / self.scale

    def log_matrices(self, inputs: Tensor) -> Tensor:
        """Log transition probabilities ``(..., S, S)`` at ``inputs``."""
        log_moves = self._log_moves(self._design(inputs))
        return log_moves.permute(2, 0, 1).unflatten(0, inputs.shape[:-1])

    def _log_moves(self, design: Tensor) -> Tensor:
        """``(S, S, N)``. The frames come last, since operations along a short axis are slow."""
        slopes, log_matrix = at_least_float32(self.slopes), self.log_matrix()[0, ..., None]
        weights = torch.cat([log_matrix.clamp(min=-1e30), slopes], 2)
        logits = (weights.flatten(0, 1) @ design.to(slopes.dtype)).unflatten(0, slopes.shape[:2])
        return logits.log_softmax(1) + log_matrix.detach().where(log_matrix == -math.inf, 0.0)

    def trellis(self, scores: Tensor, inputs: Tensor | None, models: Tensor | None) -> Trellis:
        _, log_start, log_end = graph = self()
        if inputs is None:
            return Trellis(scores, *graph)
        n_cells = scores.numel() * self.n_states
        limits.check_limit("Frames times transitions", n_cells, limits.TRELLIS_CELLS, _FEWER)
        size, moves = self.n_states, pad(self.log_matrices(inputs[:, 1:]), (0, 0, 0, 0, 1, 0))
        nodes = torch.arange(size * size, device=scores.device)
        ends, starts = len(nodes) + nodes % size, len(nodes) + nodes // size
        free = log_start.new_zeros(2 * len(nodes))
        arcs = F.Arcs(torch.cat([nodes, starts]), torch.cat([ends, nodes]), free, size)
        log_start = pad(log_start, (0, len(nodes) - size), value=-math.inf)
        return Trellis((moves + scores[:, :, None]).flatten(2), arcs, log_start, log_end.tile(size))

    def accumulate(self, expected: F.Expectations, batch: Batch) -> Statistics:
        """The gradient and the Hessian of each state's expected log likelihood."""
        assert batch.inputs is not None
        size, z = self.n_states, self._design(batch.inputs[:, 1:])
        moves = wide(expected.occupancy[:, 1:].flatten(0, 1).T.contiguous()).view(size, size, -1)
        probs = wide(self._log_moves(z).exp())
        fitted, products = moves.sum(1, keepdim=True) * probs, (z[:, None] * z).flatten(0, 1).T
        identity = torch.eye(size, device=z.device)[..., None]
        curvature = [
            identity * (x @ products)
            - ((x[:, None] * y).flatten(0, 1) @ products).view(size, size, -1)
            for x, y in zip(fitted, probs, strict=True)
        ]
        return Statistics(
            gradient=((moves - fitted).flatten(0, 1) @ z.T).view(size, size, -1),
            hessian=torch.stack(curvature),
            powers=z.square().square().square().square().sum(1),  # To _NORM, faster than pow.
            start=wide(by_state(expected.occupancy[:, 0], size)).sum(0, keepdim=True),
        )

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """One Newton step. If it could change two logits' difference by ``r``, it is shortened to
        ``log(1 + r) / r``, which is certain to gain (Bach, 2010)."""
        self.start.update(statistics["start"], self.floor)
        gradient = statistics["gradient"]
        hessian = statistics["hessian"].unflatten(3, (1 + self.n_inputs, -1)).transpose(2, 3)
        hessian = hessian.flatten(3).flatten(1, 2)
        ridge = 1e4 * torch.finfo(hessian.dtype).eps * (1 + hessian.diagonal(0, 1, 2).sum(1))
        hessian = hessian + ridge[:, None, None] * torch.eye(hessian.shape[1], device=ridge.device)
        step = torch.linalg.solve_ex(hessian, gradient.flatten(1))[0].view_as(gradient)
        differences = (step[:, None] - step[:, :, None]).abs()
        reach = (differences @ statistics["powers"].pow(1 / _NORM)).amax((1, 2))
        step = step * (reach.log1p() / reach).nan_to_num(0.0)[:, None, None]
        self.slopes.add_(step[..., 1:])
        self.arcs.logits.add_(self.like_arcs(step[..., 0], 0.0))

    def permute(self, order: Tensor) -> None:
        super().permute(order)
        self.slopes.copy_(self.slopes[order][:, order])

    def _design(self, inputs: Tensor) -> Tensor:
        """The design matrix: a row of ones and the standardised inputs, ``(1 + n_inputs, N)``."""
        columns = wide(inputs[..., : self.n_inputs].flatten(0, -2).T.contiguous())
        return pad((columns - self.center[:, None]) / self.scale[:, None], (0, 0, 1, 0), value=1.0)

    def n_free_parameters(self) -> int:
        return self.arcs.n_free_parameters() * self.n_inputs
