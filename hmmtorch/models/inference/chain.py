"""One HMM's data and trellis, which all its methods share."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.names import checked_names
from hmmtorch.batching.sequences import Lengths, Sequences, lengths_of
from hmmtorch.emissions import Categorical
from hmmtorch.errors import InputError
from hmmtorch.functional.expansion import as_arcs
from hmmtorch.functional.graphs import Trellis
from hmmtorch.models.base import Estimable
from hmmtorch.models.inference import annotations


class OpenTrellis(NamedTuple):
    """A Markov chain of nodes that may stop anywhere, so it has no ``log_end``."""

    log_emissions: Tensor
    log_trans: Tensor | F.Band | F.Arcs
    log_start: Tensor


class StateChain(Estimable):
    """A single chain of states. A subclass defines ``_trellis``.

    Attributes:
        state_names: A string for each state, or None.
    """

    state_names: list[str] | None = None

    @property
    def n_states(self) -> int:
        return self.emissions.n_states

    @property
    def _n_inputs(self) -> int:
        return self.emissions.n_appended

    def _trellis(self, scores: Tensor, inputs: Tensor | None) -> Trellis:
        """The arguments of ``hmmtorch.functional`` but ``lengths``, from the states' ``scores``.
        It may have several nodes for each state."""
        raise NotImplementedError

    def own_trellis(self, batch: Batch) -> Trellis:
        """The arguments of ``hmmtorch.functional`` for ``batch``."""
        scores = self._only_known(self.emit(batch.frames, batch.lengths), batch)
        return self._trellis(scores, batch.inputs)._replace(lengths=batch.lengths)

    def _name_states(self, names: Any) -> None:
        names = None if names is None else checked_names("state_names", names)
        if names and len(names) != self.n_states:
            raise InputError(
                f"There are {self.n_states} states, but {len(names)} state_names, such as "
                f"{names[:8]}. Give the HMM state_names=, with one for each state."
            )
        self.state_names = names

    def batches(
        self,
        sequences: Sequences,
        labels: Sequence[Any] | None = None,
        *,
        lengths: Lengths = None,
        **options: Any,
    ) -> Batches:
        learner = self._learner(options.get("states"))
        batches = learner._checked_batches(sequences, labels, lengths, options)
        if learner is not self:  # The names are kept only if all the data was valid.
            self.state_names = learner.state_names
            for own, other in zip(self._categoricals(), learner._categoricals(), strict=True):
                own.known_symbols = other.known_symbols
        return batches

    def _categoricals(self) -> list[Categorical]:
        return [x for x in self.emissions.modules() if isinstance(x, Categorical)]

    def _learner(self, states: Sequences | None) -> Self:
        """The model or, if it might learn names from the data's strings, a copy to do that."""
        unnamed = states is not None and not (self.state_names or self.initialized)
        if not unnamed and all(x.initialized or x.known_symbols for x in self._categoricals()):
            return self
        return copy.deepcopy(self, {id(x): x for x in (*self.parameters(), *self.buffers())})

    def _checked_batches(
        self, sequences: Sequences, labels: Any, lengths: Lengths, options: dict[str, Any]
    ) -> Batches:
        self.encode_labels(labels)
        sequences = self._encode_text(self._split(sequences, lengths))
        sizes, states = lengths_of(sequences), options.pop("states", None)
        inputs = annotations.checked_inputs(options.pop("inputs", None), lengths, sizes, self)
        if states is not None:
            states = annotations.known_states(states, lengths, sizes)
            unnamed = not (self.state_names or self.initialized)
            if unnamed and (found := annotations.names_among(states)):
                spare = [f"unnamed {i}" for i in range(len(found), self.n_states)]
                self._name_states(sorted(found) + spare)
            states = annotations.numbered(states, self.state_names, self.n_states, sizes)
        options |= {"states": states, "inputs": inputs, "n_appended": self.emissions.n_appended}
        batches = super().batches(sequences, labels, **options)
        for batch in batches if states is not None and self._forbids_paths() else ():
            self._check_states(batch)
        return batches

    def prepare(self, sequences: Sequences, lengths: Lengths = None) -> Sequence[Tensor]:
        return super().batches(sequences, lengths=lengths).packed()

    def _given(self, sequences: Sequences, lengths: Lengths, inputs: Any, states: Any) -> Batches:
        learner = self._learner(states)
        return learner.batches(sequences, lengths=lengths, inputs=inputs, states=states)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(*shape, self.n_states, device=self.device)

    def _forbids_paths(self) -> bool:
        _, *graph, _ = self._trellis(self._zeros(1, 1), None)
        return not all(isinstance(x, Tensor) and x.isfinite().all() for x in graph)

    @torch.no_grad()
    def _check_states(self, batch: Batch) -> None:
        """Raise if the known states leave no path through a sequence that would have one."""

        def impossible(scores: Tensor) -> Tensor:
            problem = self._trellis(scores, None)._replace(lengths=batch.lengths)
            return F.log_likelihood(*problem) == -math.inf

        scores = self._only_known(free := self._zeros(*batch.frames.shape[:2]), batch)
        if not (faulty := impossible(scores)).any():
            return
        for row in (faulty & ~impossible(free)).nonzero()[:1, 0].tolist():
            own = scores[row : row + 1, : batch.lengths[row]]
            reached = F.filtered(*self._open(own, None)).log_posteriors[0].isfinite().any(1)
            names = self.state_names
            hint = f" Its state_names= are, in order, {names[:20]}." if names else ""
            raise InputError(
                f"states[{batch.indices[row]}], frame {min(int(reached.sum()), len(reached) - 1)}: "
                "the HMM's start, transitions and end allow no path through the states up to "
                f"here.{hint}"
            )

    def _open(self, scores: Tensor, inputs: Tensor | None) -> OpenTrellis:
        scores, log_trans, log_start, log_end, _ = self._trellis(scores, inputs)
        if not isinstance(log_trans, F.SemiMarkov):
            return OpenTrellis(scores, log_trans, log_start)
        # Each node of a segment gets the probability of lasting that long.
        least = log_trans.log_durations.clamp(min=-1e30).flip(-1).logcumsumexp(-1).flip(-1)
        open_ended = log_trans._replace(log_last=least), log_start, torch.zeros_like(log_end)
        graph, log_start, lasting = as_arcs(*open_ended)
        by_node = torch.nn.functional.pad(lasting, (0, graph.n_junctions))
        weights = graph.log_weights + by_node[..., graph.targets] - by_node[..., graph.sources]
        graph = graph._replace(log_weights=weights)
        return OpenTrellis(scores.tile(least.shape[-1]), graph, log_start + lasting)
