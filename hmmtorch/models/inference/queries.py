"""The likelihoods, paths and posteriors of sequences under one HMM."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Lengths, Sequences, Values
from hmmtorch.devices import wide
from hmmtorch.errors import check_count
from hmmtorch.functional import alternatives
from hmmtorch.functional.detaching import self_detaching
from hmmtorch.functional.expansion import by_state
from hmmtorch.limits import FORECAST_STEPS, TRELLIS_CELLS, check_limit
from hmmtorch.models.inference import diagnostics
from hmmtorch.models.inference.chain import StateChain
from hmmtorch.models.inference.forecast import Forecast, forecast
from hmmtorch.models.inference.online import OnlineFilter
from hmmtorch.models.inference.recomputing import recomputed

PerFrame = Sequences | None


class Decoded(NamedTuple):
    """State paths and their scores.

    Attributes:
        scores: Each path's log probability, joint with the frames: ``(B,)``, or ``(B, n)`` from
            ``n_best``.
        paths: Each sequence's states ``(T,)``, or ``(n, T)``. They are -1 where there is no path.
    """

    scores: Tensor
    paths: list[Tensor]


class Queries(StateChain):
    """The methods that every single HMM has. Each takes its data as :meth:`log_prob` does."""

    def log_prob(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> Tensor:
        """Each sequence's log likelihood, ``(B,)``. Differentiable.

        Args:
            sequences: A list of ``(T, D)`` arrays or tensors, or one ``(B, T, D)`` array.
            lengths: Each sequence's number of frames, if ``sequences`` is one array, either
                concatenated as ``(frames, D)`` or padded as ``(B, T, D)``.
            inputs: For a model that takes them, ``(T, n_inputs)`` for each sequence, laid out as
                ``sequences`` is.
            states: Each frame's state, laid out likewise: a number, a name, or -1 or None if
                unknown. The result is then the joint likelihood of the frames and known states.
        """
        return self._given(sequences, lengths, inputs, states).map(self._log_prob)

    def _log_prob(self, batch: Batch) -> Tensor:
        return F.log_likelihood(*self.own_trellis(batch))

    def _best_paths(self, batch: Batch) -> F.BestPaths:
        return F.viterbi(*self.own_trellis(batch))

    def _states_of(self, nodes: Tensor) -> Tensor:
        return nodes.fmod(self.n_states).where(nodes >= 0, -1)

    @torch.no_grad()
    def viterbi(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> Decoded:
        """The most probable state path of each sequence, and its log probability.

        ``sequences``, ``lengths``, ``inputs`` and ``states`` are as for :meth:`log_prob`.
        """
        batches = self._given(sequences, lengths, inputs, states)
        scores, paths = zip(*map(self._best_paths, batches), strict=True)
        by_frame = batches.unpadded([*map(self._states_of, paths)])
        return Decoded(batches.in_order([*scores]), by_frame)

    def n_best(
        self,
        sequences: Sequences,
        n: int,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> Decoded:
        """The ``n`` most probable state paths of each sequence, best first, by exact search.

        Scores are differentiable, and ``-inf`` where there are too few paths. ``sequences``,
        ``lengths``, ``inputs`` and ``states`` are as for :meth:`log_prob`.
        """
        batches = self._given(sequences, lengths, inputs, states)
        n = _check_paths(n, batches.lengths)
        found = (alternatives.n_best(self.own_trellis(x), n) for x in batches)
        scores, paths = zip(*found, strict=True)
        by_frame = batches.unpadded([self._states_of(x).mT for x in paths])
        return Decoded(self_detaching(batches.in_order([*scores])), [x.T for x in by_frame])

    @torch.no_grad()
    def sample_paths(
        self,
        sequences: Sequences,
        n: int,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
        generator: torch.Generator | None = None,
    ) -> list[Tensor]:
        """``n`` independent paths from each sequence's posterior, ``(n, T)``.

        Args:
            sequences, lengths, inputs, states: As for :meth:`log_prob`.
            generator: The source of random numbers, or None for torch's global one.
        """
        batches = self._given(sequences, lengths, inputs, states)
        n = _check_paths(n, batches.lengths)
        paths = (alternatives.sample_paths(self.own_trellis(x), n, generator) for x in batches)
        return [x.T for x in batches.unpadded([self._states_of(x).mT for x in paths])]

    def _posteriors(self, batch: Batch) -> Tensor:
        return by_state(F.posteriors(*self.own_trellis(batch)), self.n_states)

    def posteriors(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> list[Tensor]:
        """The state posteriors at each frame, ``(T, S)`` per sequence.

        They are differentiable, but need no detaching to be kept as data. Once the model's
        parameters change, they are constants. ``sequences``, ``lengths``, ``inputs`` and ``states``
        are as for :meth:`log_prob`.
        """
        run = functools.partial(recomputed, type(self)._posteriors, self)
        return self._per_frame(run, sequences, lengths, inputs, states)

    @torch.no_grad()
    def filter(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> list[Tensor]:
        """The state posteriors given only the frames so far, ``(T, S)`` per sequence.

        ``force_end`` is ignored. ``sequences``, ``lengths``, ``inputs`` and ``states`` are as for
        :meth:`log_prob`.
        """

        def run(batch: Batch) -> Tensor:
            scores = self._only_known(self.emit(batch.frames, batch.lengths), batch)
            found = F.filtered(*self._open(scores, batch.inputs), lengths=batch.lengths)
            return by_state(found.log_posteriors.exp(), self.n_states).to(scores.dtype)

        return self._per_frame(run, sequences, lengths, inputs, states)

    def online_filter(self) -> OnlineFilter:
        """A streaming :meth:`filter`, for one sequence that arrives in chunks."""
        return OnlineFilter(self)

    def forecast(
        self,
        sequences: Sequences,
        steps: int,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
        quantiles: Values | None = None,
    ) -> Forecast:
        """Predict the states and the observations of the ``steps`` frames after each sequence.

        Args:
            sequences, lengths, states: As for :meth:`log_prob`.
            inputs: As for :meth:`log_prob`, but with ``steps`` more rows for each sequence.
            quantiles: Levels between 0 and 1, such as ``[0.05, 0.95]``.
        """
        check_limit("steps", check_count("steps", steps), FORECAST_STEPS, "Use fewer.")
        return forecast(self, sequences, steps, lengths, inputs, states, quantiles)

    @torch.no_grad()
    def pseudo_residuals(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
        generator: torch.Generator | None = None,
    ) -> list[Tensor]:
        """One-step-ahead normal pseudo-residuals, ``(T, D)`` per sequence.

        Each is the normal quantile of a value's forecast distribution function. If the model is
        right, each feature's residuals are independent and standard normal. They are NaN where a
        value is missing or conditioned on.

        Args:
            sequences, lengths, inputs, states: As for :meth:`log_prob`.
            generator: The source of the random numbers that dither discrete values' residuals.
        """
        run = functools.partial(diagnostics.pseudo_residuals, self, generator=generator)
        return self._per_frame(run, sequences, lengths, inputs, states)

    def standard_errors(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> dict[str, Tensor]:
        """The standard errors of a fitted model, from its log likelihood's Hessian. The keys are
        the attributes that hold the estimates, such as ``"emissions.means"``.

        Args:
            sequences, lengths, inputs, states: The training data, as for :meth:`log_prob`.
        """
        return diagnostics.standard_errors(self, self._given(sequences, lengths, inputs, states))

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, frozen or not. Forbidden arcs do not count."""
        return diagnostics.count_parameters(self)

    def aic(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> float:
        """The Akaike information criterion. Lower is better.

        ``sequences``, ``lengths``, ``inputs`` and ``states`` are as for :meth:`log_prob`.
        """
        batches = self._given(sequences, lengths, inputs, states)
        return self._deviance(batches) + 2 * self.n_parameters

    def bic(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> float:
        """The Bayesian information criterion, with each frame as one observation. Lower is better.

        ``sequences``, ``lengths``, ``inputs`` and ``states`` are as for :meth:`log_prob`.
        """
        batches = self._given(sequences, lengths, inputs, states)
        return self._deviance(batches) + self.n_parameters * math.log(batches.lengths.sum())

    @torch.no_grad()
    def _deviance(self, batches: Batches) -> float:
        return -2 * float(wide(batches.map(self._log_prob)).sum())

    def _per_frame(
        self, operation: Callable[[Batch], Tensor], *data: Any, shorter_by: int = 0
    ) -> list[Tensor]:
        batches = self._given(*data)
        results = [operation(batch).as_subclass(Tensor) for batch in batches]
        rows = batches.unpadded(results, shorter_by=shorter_by)
        # A view that autograd knows of could not be changed in place.
        return [self_detaching(x.clone()) if x.requires_grad else x for x in rows]


def _check_paths(n: int, lengths: Any) -> int:
    size = check_count("n", n) * int(lengths.sum())
    check_limit("The number of states in the paths", size, 4 * TRELLIS_CELLS, "Use a lower n.")
    return int(n)
