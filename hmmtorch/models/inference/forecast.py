"""Forecasts of the states and frames after a sequence."""

import contextlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch
from hmmtorch.batching.sequences import lengths_of, split
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions.base import Future
from hmmtorch.emissions.probabilities import as_float64
from hmmtorch.errors import InputError
from hmmtorch.functional.alternatives import sample_paths
from hmmtorch.functional.detaching import self_detaching
from hmmtorch.functional.expansion import by_state, without_junctions
from hmmtorch.functional.graphs import Trellis
from hmmtorch.kernels.trellis import last_frame
from hmmtorch.limits import TRELLIS_CELLS, check_limit
from hmmtorch.models.inference.annotations import checked_inputs
from hmmtorch.models.inference.chain import StateChain

_DRAWS = 20_000
_FARTHEST = 1e38  # The largest magnitude of a quantile.
_FEWER = "Use fewer steps."


class Forecast(NamedTuple):
    """The result of ``HMM.forecast``, for ``H`` steps.

    Attributes:
        state_probs: The states' probabilities, ``(B, H, S)``. Exact and differentiable.
        means: The frames' means ``(B, H, D)``, likewise, or None if the emissions have no mean.
        quantiles: Each feature's quantiles ``(levels, B, H, D)``, or None if none were asked for.
            For emissions with lags, angles or no distribution function, they are estimated from
            20,000 draws. An angle's quantiles are within pi of its mean.
    """

    state_probs: Tensor
    means: Tensor | None
    quantiles: Tensor | None


class _BatchForecast:
    """One batch's forecast. ``inputs`` are those of its last frames and of the steps."""

    def __init__(self, model: StateChain, batch: Batch, steps: int, inputs: Tensor | None) -> None:
        self.model, emissions = model, model.emissions
        scores = model._only_known(model.emit(batch.frames, batch.lengths), batch)
        now = F.posteriors(*model._open(scores, batch.inputs), lengths=batch.lengths)
        now = wide(last_frame(now, batch.lengths).as_subclass(Tensor))
        check_limit("Steps times states", steps * now.numel(), TRELLIS_CELLS, _FEWER)
        self.moves, self.graph, _ = model._open(model._zeros(len(now), 1 + steps), inputs)
        if isinstance(self.graph, F.Arcs):
            self.graph = without_junctions(self.graph, now.shape[1])
        masses = [now[..., None]]
        for step in range(steps):
            masses.append(self.advance(masses[-1], step))
        probs = by_state(torch.cat(masses[1:], 2).mT, model.n_states)
        probs = (probs / probs.sum(2, keepdim=True)).to(scores.dtype)
        self.future = Future(probs, now, self.advance, batch.indices)

        # The frames that the emissions look back on, and then blank ones with their inputs.
        lags = torch.arange(-(emissions.left_context or 0), 0).to(batch.lengths)
        times = batch.lengths[:, None] + lags
        past = wide(batch.frames).take_along_dim(times.clamp(min=0)[..., None], 1)
        self.frames = pad(past.where(times[..., None] >= 0, math.nan), (0, 0, 0, steps))
        self.width = batch.frames.shape[2] - emissions.n_appended
        if inputs is not None:
            self.frames[:, -steps:, self.width :] = inputs[:, 1:, : emissions.n_appended]

    def advance(self, masses: Tensor, step: int) -> Tensor:
        if isinstance(graph := self.graph, F.Arcs):
            flow = masses[:, graph.sources] * graph.log_weights.exp().view(-1, 1)
            arrived = torch.zeros_like(masses).index_add(1, graph.targets, flow)
        else:
            log_trans = graph.to_dense() if isinstance(graph, F.Band) else graph
            arrived = wide(log_trans).exp().mT @ masses
        return arrived * self.moves[:, step + 1, :, None].exp()

    @torch.no_grad()
    def quantiles(self, levels: Tensor, means: Tensor | None) -> Tensor:
        """Each feature's quantiles, ``(B, levels, H, D)``."""
        emissions = self.model.emissions
        if emissions.left_context == 0 and not emissions.angle_columns():
            with contextlib.suppress(NotImplementedError):
                return torch.stack([*map(self._bisected, levels)], 1)
        size = _DRAWS * self.frames[0].numel()
        check_limit("The number of simulated values", size, 2 * TRELLIS_CELLS, _FEWER)
        centers = [None] * len(self.frames) if means is None else means
        return torch.stack([self._simulated(*row, levels) for row in enumerate(centers)])

    def _bisected(self, level: Tensor) -> Tensor:
        """The least float whose distribution function reaches ``level``. Floats of one sign are
        ordered as their bits are, so it is found a bit at a time, whatever its size."""
        frames, probs = self.frames.clone(), self.future.state_probs[..., None]
        values, n_bits = frames[..., : self.width], 8 * frames.itemsize

        def cdf(trial: Tensor) -> Tensor:
            values.copy_(trial)
            return (self.model.emissions.marginal_cdf(frames) * probs).sum(2)

        at_zero = cdf(zero := torch.zeros_like(values))
        negative, bits = at_zero >= level, zero.view(getattr(torch, f"int{n_bits}"))
        signs = 1 - 2 * negative
        for bit in reversed(range(n_bits - 1)):
            trial = signs * (bits + (1 << bit)).view(zero.dtype)
            inside = (trial.abs() < _FARTHEST) & ((cdf(trial.nan_to_num()) >= level) == negative)
            bits = bits + inside * (1 << bit)
        found = signs * (bits + ~negative).view(zero.dtype)
        return found + 0 * at_zero  # It is NaN for a feature that is not modelled.

    def _simulated(self, row: int, means: Tensor | None, levels: Tensor) -> Tensor:
        generator = torch.Generator(levels.device).manual_seed(0)
        start = self.future.node_probs[row].log()
        problem = Trellis(self.moves[row : row + 1], self.graph, start, torch.zeros_like(start))
        states = sample_paths(problem, _DRAWS, generator)[0, :, 1:] % self.model.n_states
        frames = self.frames[row].expand(_DRAWS, -1, -1)
        drawn = wide(self.model.emissions.sample_last(frames, states, generator))
        for column in self.model.emissions.angle_columns():  # Cut the circle opposite the mean.
            first = (0.0 if means is None else means[:, column]) - math.pi
            drawn[..., column] = (drawn[..., column] - first) % math.tau + first
        return drawn.sort(0).values[(levels * _DRAWS).long()]


def forecast(
    model: StateChain,
    sequences: Any,
    steps: int,
    lengths: Any,
    inputs: Any,
    states: Any,
    quantiles: Any,
) -> Forecast:
    levels = None if quantiles is None else to_device(as_float64(quantiles).flatten(), model.device)
    if levels is not None and not (len(levels) and ((levels > 0) & (levels < 1)).all()):
        raise InputError(f"quantiles must be numbers between 0 and 1, not {quantiles!r}.")
    sizes = lengths_of(split(sequences, lengths))
    try:
        every = checked_inputs(inputs, lengths, sizes + steps, model)
    except InputError as error:
        raise InputError(f"{error} A forecast needs inputs for its {steps} steps too.") from None
    past = every and [x[:-steps] for x in every]
    past_inputs = past if lengths is None else past and torch.cat(past)
    batches = model._given(sequences, lengths, past_inputs, states)

    def run(batch: Batch) -> tuple[Tensor | None, ...]:
        rows = [every[i][-steps - 1 :] for i in batch.indices] if every else None
        ahead = to_device(torch.stack(rows), model.device) if rows else None
        outlook = _BatchForecast(model, batch, steps, ahead)
        probs = outlook.future.state_probs
        for row in probs.isnan().any(2).any(1).nonzero()[:1, 0].tolist():
            raise InputError(
                f"sequences[{batch.indices[row]}] has no forecast: no path goes through it and "
                f"{steps} more frames."
            )
        means = model.emissions.forecast_means(outlook.frames, outlook.future)
        bands = None if levels is None else outlook.quantiles(levels, means).to(probs.dtype)
        return probs, means, bands

    probs, means, bands = (
        None if parts[0] is None else self_detaching(batches.in_order([*parts]))
        for parts in zip(*map(run, batches), strict=True)
    )
    assert probs is not None
    return Forecast(probs, means, None if bands is None else bands.transpose(0, 1))
