"""Transition, start and end probabilities, for one HMM or a stack of them."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch
from hmmtorch.component import Component, describe
from hmmtorch.devices import clamp_positive, compute_dtype, module_to_device, wide
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.emissions.stacking import combine, tensors
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.errors import InputError, check_choice, check_count, check_indices, check_number
from hmmtorch.functional.alternatives import sample_paths
from hmmtorch.functional.graphs import Trellis
from hmmtorch.kernels import band, segments
from hmmtorch.kernels.sampling import sample_segments
from hmmtorch.models.durations import Durations

_SELF_LOOP_PROB = 0.6
_SQUARINGS = 48


class Graph(NamedTuple):
    """The graph arguments of ``hmmtorch.functional``."""

    log_trans: Tensor | F.Band | F.SemiMarkov | F.Arcs
    log_start: Tensor
    log_end: Tensor


def check_n_states(n_states: int) -> int:
    advice = "Use fewer states, or a sparse matrix of transition_probs."
    return limits.check_limit("n_states", n_states, limits.HMM_STATES, advice)


def topology_weights(topology: Any, n_states: int, max_skip: int) -> tuple[Tensor, Tensor]:
    """The initial transition and start probabilities of a named topology or a mask."""
    states = torch.arange(check_n_states(n_states))
    jumps = states - states[:, None]
    arcs, start = torch.ones(n_states, n_states), torch.ones(n_states)
    if not isinstance(topology, str):
        arcs = torch.as_tensor(topology).cpu().float()
        if arcs.shape != jumps.shape or not ((arcs == 0) | (arcs == 1)).all():
            raise InputError(
                f"A topology mask must be ({n_states}, {n_states}) and hold only True and False; "
                f"got shape {tuple(arcs.shape)}. Pass probabilities as transition_probs=."
            )
    elif check_choice("topology", topology, ("ergodic", "left_to_right")) == "left_to_right":
        reach = 1 + check_count("max_skip", max_skip, minimum=0)
        arcs = ((jumps >= 0) & (jumps <= reach)) * 0.25 ** jumps.clamp(0, 20)
        start = (states == 0).float()
    leave = arcs * (jumps != 0)
    leave = leave / leave.sum(1, keepdim=True).clamp(min=1e-30)
    return _SELF_LOOP_PROB * (arcs.diag() > 0).diag() + (1 - _SELF_LOOP_PROB) * leave, start


def _band_width(matrix: Tensor) -> int | None:
    """The width of the band that holds every arc of ``matrix``, or None if one goes backwards."""
    jumps = matrix.nonzero().diff().flatten().tolist() or [0]
    return max(jumps) + 1 if min(jumps) >= 0 else None


class Transitions(Component):
    """Transition, start and end weights, each with a leading axis of models.

    Args:
        width: The width of the band, or None for a dense matrix.
        floor: The minimum probability that EM gives an allowed arc or start state.
        durations: The state duration distributions of a semi-Markov model.
        silence: Each model's first and last states are a silence that they all share.

    Attributes:
        sizes: Each model's actual number of states. The rest are unreachable padding.
    """

    parameter_groups: ClassVar = {"arcs": "transitions", "start": "start", "durations": "durations"}
    kind = ""  # For messages: what a subclass adds.
    n_inputs = 0
    final: Tensor
    sizes: Tensor

    def __init__(
        self,
        n_states: int,
        width: int | None,
        floor: float,
        durations: Durations | None = None,
        silence: bool = False,
    ) -> None:
        super().__init__()
        self.durations, self.silence = durations, silence
        self.n_states, self.width = n_states, width
        self._check_size(n_states * (width or check_n_states(n_states)))
        self.floor = check_number("transition_floor", floor, maximum=1)
        self.arcs = Probabilities(torch.ones(1, n_states, width or n_states))
        self.start = Probabilities(torch.ones(1, n_states))
        self.register_buffer("final", torch.ones(1, n_states, dtype=torch.bool))
        self.register_buffer("sizes", torch.tensor([n_states]))

    def _check_size(self, n_arcs: int) -> int:
        advice = "Use fewer states."
        return limits.check_limit("The number of arcs", n_arcs, limits.PARAMETERS, advice)

    def check_loaded(self) -> None:
        check_indices("models' sizes", self.sizes, self.n_states + 1, 1)

    def require_plain(self, user: str) -> None:
        if self.kind:
            raise InputError(f"{user} cannot be used with {self.kind}.")

    @classmethod
    def of(
        cls, matrix: Any, start: Tensor, final: Tensor, floor: float, **options: Any
    ) -> "Transitions":
        """One model's graph, as a band if no arc goes backwards."""
        graph = cls(len(matrix), _band_width(matrix), floor, **options).double()
        return module_to_device(graph, matrix.device)._fill(matrix, start, final)

    @classmethod
    @torch.no_grad()
    def stack(cls, graphs: Sequence["Transitions"]) -> "Transitions":
        """Several models' graphs, padded to one shape."""
        n_states = max(graph.n_states for graph in graphs)
        widths = [graph.width or 0 for graph in graphs]
        width = max(widths) if all(widths) else None
        parts = [graph.select(0, n_states, width) for graph in graphs]
        if any(describe(part.durations) != describe(parts[0].durations) for part in parts):
            raise InputError(
                "The HMMs cannot be stacked: if one is semi-Markov all must be, with the same "
                "distribution, min_duration, max_duration and force_end."
            )
        if any(part.silence != parts[0].silence for part in parts):
            raise InputError("The HMMs cannot be stacked: if one has silence=True, all must.")
        return combine(parts, torch.cat)

    @torch.no_grad()
    def select(self, model: int, n_states: int, width: int | None) -> "Transitions":
        """A copy of one model's graph, truncated or padded to ``n_states``."""
        extra = n_states - self.n_states
        durations = self.durations.select(model, n_states) if self.durations else None
        graph = Transitions(n_states, width, self.floor, durations, self.silence)
        graph.to(self.arcs.logits)
        graph.sizes.copy_(self.sizes[model])
        matrix = pad(wide(self.log_matrix()[model]).exp(), (0, extra, 0, extra))
        start = pad(wide(self.start()[model]).exp(), (0, extra))
        return graph._fill(matrix, start, pad(self.final[model], (0, extra)))

    def set_matrix(self, matrix: Tensor) -> None:
        """Set one model's transition probabilities ``(S, S)``, widening the band if need be."""
        width = _band_width(matrix)
        if self.width and (width is None or width > self.width):
            self.width, old = width, self.arcs.logits
            self.arcs = Probabilities(torch.ones(1, self.n_states, self.width or self.n_states))
            self.arcs.to(old).requires_grad_(old.requires_grad)
        self.arcs.assign(self.like_arcs(matrix, 0.0))

    def like_arcs(self, matrix: Tensor, fill: float) -> Tensor:
        """A matrix ``(S, S)`` in the layout of ``arcs``."""
        return band.from_dense(matrix, self.width, fill) if self.width else matrix

    def permute(self, order: Tensor) -> None:
        """Renumber one model's states, so that state ``i`` is the old ``order[i]``."""
        self._permute_arcs(order)
        for part in filter(None, (self.start, self.durations)):
            for tensor in tensors(part).values():
                tensor.copy_(tensor[:, order])
        self.final.copy_(self.final[:, order])

    def _permute_arcs(self, order: Tensor) -> None:
        log_matrix = wide(self.log_matrix()[0, order][:, order])
        self.set_matrix(clamp_positive(log_matrix.exp()) * log_matrix.isfinite())

    def _fill(self, matrix: Tensor, start: Tensor, final: Tensor) -> "Transitions":
        self.set_matrix(matrix)
        self.start.assign(start)
        self.final.copy_(final)
        return self

    def silence_mask(self) -> Tensor:
        """A mask of the silence states, each model's first and last, ``(models * S,)``."""
        states = torch.arange(self.n_states, device=self.sizes.device)
        return ((states == 0) | (states == self.sizes[:, None] - 1)).flatten()

    def log_matrix(self) -> Tensor:
        """The dense log transition matrices ``(models, S, S)``, even if stored as bands."""
        return F.Band(self.arcs()).to_dense() if self.width else self.arcs()

    def probabilities(self) -> Tensor:
        """The first model's transition matrix."""
        return self.log_matrix()[0].exp()

    def forward(self, models: Tensor | None = None) -> Graph:
        """The graph of every model, or of each of ``models``."""
        parts = [self.arcs(), self.start(), self.final.to(compute_dtype(self.start.logits)).log()]
        parts += self.durations() if self.durations else ()
        arcs, log_start, log_end, *durations = (x if models is None else x[models] for x in parts)
        log_trans = F.Band(arcs) if self.width else arcs
        graph = F.SemiMarkov(log_trans, *durations) if durations else log_trans
        return Graph(graph, log_start, log_end)

    __call__: Callable[..., Graph]

    def trellis(self, scores: Tensor, inputs: Tensor | None, models: Tensor | None) -> Trellis:
        """The arguments of ``hmmtorch.functional`` but ``lengths``, from the states' ``scores``."""
        return Trellis(scores, *self(models))

    def accumulate(self, expected: F.Expectations, batch: Batch) -> Statistics:
        """Counts of arcs, starts and durations, from sequences that each ran through one model."""
        counts = {"arcs": expected.transitions, "start": wide(expected.occupancy[:, 0])}
        if expected.durations is not None:
            counts["durations"], counts["last"] = expected.durations

        def by_model(rows: Tensor) -> Tensor:
            if (models := batch.models) is None:
                return rows.sum(0, keepdim=True)
            return rows.new_zeros(len(self.sizes), *rows.shape[1:]).index_add_(0, models, rows)

        return Statistics({name: by_model(rows) for name, rows in counts.items()})

    def update(self, statistics: Statistics) -> None:
        self.arcs.update(statistics["arcs"], self.floor)
        self.start.update(statistics["start"], self.floor)
        if self.durations:
            self.durations.update(statistics["durations"], statistics["last"])

    @torch.no_grad()
    def log_end_probability(self, models: Tensor, lengths: Tensor) -> Tensor:
        """The log probability that each of ``models`` is in an end state at its ``lengths``."""
        zero_scores = self.start.logits.new_zeros(len(models), int(lengths.max()), self.n_states)
        return F.log_likelihood(zero_scores, *self(models), lengths)

    @torch.no_grad()
    def stationary_distribution(self, log_matrices: Tensor) -> Tensor:
        """Each state's long-run share of frames ``(N, S)``, under each of ``log_matrices``."""
        steps = wide(log_matrices).exp()
        # The lazy chain has the same stationary distribution, but no periodicity or dead ends.
        steps = steps + torch.eye(self.n_states, device=steps.device)
        for _ in range(_SQUARINGS):
            steps = steps / steps.sum(-1, keepdim=True)
            steps = steps @ steps
        shares = (wide(self.start()).exp()[:, None] @ steps)[:, 0]
        if self.durations:
            probs = wide(self.durations()[0]).exp()
            shares = shares * (probs * torch.ones_like(probs).cumsum(-1)).sum(-1)
        return shares / shares.sum(-1, keepdim=True)

    @torch.no_grad()
    def sample(self, models: Tensor, lengths: Tensor, inputs: Any, generator: Any) -> Tensor:
        """Sample a path ``(B, T)`` through each of ``models``, conditioned on its ``lengths``."""
        zeros = self.start().new_zeros(len(models), int(lengths.max()), self.n_states)
        per_sequence = len(self.sizes) > 1 or self.durations
        problem = self.trellis(zeros, inputs, models if per_sequence else None)
        _, log_trans, log_start, log_end, _ = problem
        if isinstance(log_trans, F.SemiMarkov):
            matrix = self.log_matrix()[models]
            whole, last = log_trans.log_durations, log_trans.last + log_end[..., None]
            graph = matrix[:, None], log_start[:, None], whole[:, None, None], last[:, None]
            scores, tables = segments.forward(zeros[:, :, None], *graph, lengths, False, False)
            paths = sample_segments(tables[:, :, :, 0], matrix, whole, last, lengths, generator)
            possible = scores[:, 0].isfinite()
        else:
            paths = sample_paths(problem._replace(lengths=lengths), 1, generator)[:, 0]
            possible = paths[:, 0] >= 0
        if not possible.all():
            length = int(lengths[~possible][0])
            raise InputError(f"No path of {length} frames runs from this HMM's start to its end.")
        return paths % self.n_states
