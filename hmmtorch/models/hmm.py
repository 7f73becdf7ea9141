"""A single hidden Markov model."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch, Check
from hmmtorch.batching.columns import by_name
from hmmtorch.batching.sequences import Lengths, Sequences, Values, as_frames
from hmmtorch.component import refuse_hmmlearn_name
from hmmtorch.devices import is_at_hand, to_device
from hmmtorch.emissions import Emission
from hmmtorch.emissions.probabilities import check_probabilities, check_values
from hmmtorch.errors import InputError, check_choice, check_count, check_flag
from hmmtorch.functional.blocks import viterbi_in_blocks
from hmmtorch.functional.graphs import Trellis
from hmmtorch.functional.paths import along
from hmmtorch.models import hmmlearn_bridge
from hmmtorch.models.base import HMMStack
from hmmtorch.models.inference.annotations import checked_inputs
from hmmtorch.models.inference.diagnostics import emission_estimates
from hmmtorch.models.inference.queries import PerFrame, Queries
from hmmtorch.models.transitions.base import Transitions, topology_weights
from hmmtorch.models.transitions.inputs import InputTransitions
from hmmtorch.models.transitions.sparse import SparseTransitions, is_sparse

_BLOCK_CELLS = 1 << 22  # A sparse model's longer sequences are decoded a block at a time.


class Sample(NamedTuple):
    """Frames ``(T, D)`` and the states ``(T,)`` that emitted them, or a list of each."""

    frames: Any
    states: Any


class HMM(HMMStack, Queries):
    """A hidden Markov model with ``S`` states.

    Args:
        emissions: The states' output distributions, such as a ``GaussianMixture``.
        topology: ``"ergodic"``, ``"left_to_right"``, or a boolean ``(S, S)`` mask of the allowed
            arcs. A left-to-right model starts in its first state, and the others in any state.
        max_skip: How many states a left-to-right arc may skip.
        force_end: Paths must end in the last state.
        silence: The first and last states of a left-to-right model are one tied silence state,
            which a path may skip at either end. All the words of a recogniser share it.
        transition_probs: Initial transition probabilities ``(S, S)``, in place of a topology.
            With a SciPy or torch sparse matrix, a frame's cost is linear in the number of arcs.
        start_probs: Initial start probabilities ``(S,)``. Training keeps their zeros, and those
            of ``transition_probs``.
        transition_floor: The minimum probability that EM gives an allowed arc or start state.
        missing: ``"marginalize"`` integrates out features that are NaN. ``"error"`` rejects them.
        transition_inputs: The number of inputs on which the transitions depend, by a multinomial
            logit. The inputs at a frame drive the move into it.
        state_names: A string for each state. By default, the sorted names in the ``states``
            argument of the first ``fit``.

    Example:
        >>> import torch, hmmtorch as ht
        >>> synthetic = [torch.tensor([0.1, -0.2, 0.0, 5.1, 4.8, 5.0])]
        >>> hmm = ht.HMM(ht.GaussianMixture(n_states=2, n_features=1), "left_to_right")
        >>> history = ht.fit(hmm, synthetic, progress=False)
        >>> hmm.viterbi([torch.tensor([0.0, 0.1, 4.9, 5.0, 5.2])]).paths
        [tensor([0, 0, 1, 1, 1])]
    """

    def __init__(
        self,
        emissions: Emission,
        topology: str | Values | Transitions = "ergodic",
        *,
        max_skip: int = 1,
        force_end: bool = False,
        silence: bool = False,
        transition_probs: Values | None = None,
        start_probs: Values | None = None,
        transition_floor: float = 1e-6,
        missing: str = "error",
        transition_inputs: int = 0,
        state_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(emissions, Emission) or emissions.n_models != 1:
            raise InputError(
                "emissions must be the Emission of a single model, such as a GaussianMixture, "
                f"not {emissions!r}."
            )
        self.emissions = emissions
        self.missing = check_choice("missing", missing, ("error", "marginalize"))
        self._name_states(state_names)
        if isinstance(topology, Transitions):
            self.transitions = topology
            return
        if is_sparse(topology):
            raise InputError("Pass a sparse matrix as transition_probs=, not as the topology.")
        n_states, sparse = emissions.n_states, is_sparse(transition_probs)
        kind: type[Transitions] = SparseTransitions if sparse else Transitions
        options = {}
        if check_count("transition_inputs", transition_inputs, minimum=0):
            kind, options = InputTransitions, {"n_inputs": transition_inputs}
        if not sparse:
            matrix, start = topology_weights(topology, n_states, max_skip)
        elif isinstance(topology, str) and topology == "ergodic" and not transition_inputs:
            matrix, start = cast(Tensor, transition_probs), torch.ones(n_states)
        else:
            raise InputError("Sparse transition_probs take no topology and no transition_inputs.")
        if check_flag("silence", silence):
            if not (isinstance(topology, str) and topology == "left_to_right" and n_states > 2):
                raise InputError(
                    "silence=True needs topology='left_to_right' and at least 3 states, but got "
                    f"topology={topology!r} and {n_states} states."
                )
            if any(getattr(x, "covariance", None) == "tied" for x in emissions.modules()):
                raise InputError(
                    "silence=True cannot be used with covariance='tied': the words share the "
                    "silence state, but each has its own tied covariance."
                )
            start[:2] = 0.5
        if transition_probs is not None and not sparse:
            allowed = matrix > 0
            matrix = check_probabilities("transition_probs", transition_probs, matrix.shape).cpu()
            if matrix[~allowed].any():
                raise InputError("transition_probs allows an arc that topology forbids.")
        if start_probs is not None:
            start = check_probabilities("start_probs", start_probs, (n_states,))
        first_final = n_states - 1 - silence if check_flag("force_end", force_end) else 0
        final = torch.arange(n_states) >= first_final
        like = next(emissions.parameters(), torch.empty(0))
        self.transitions = kind.of(matrix, start, final, transition_floor, **options).to(like)
        self.transitions.silence = silence

    @classmethod
    def from_hmmlearn(cls, model: Any) -> "HMM":
        """A float64 copy of a fitted hmmlearn ``model``. Variational models are not supported."""
        emissions = hmmlearn_bridge.emissions_of(model)
        return cls(emissions, transition_probs=model.transmat_, start_probs=model.startprob_)

    def to_hmmlearn(self) -> Any:
        """A copy as one of hmmlearn's models, which gives the same likelihoods."""
        if self.transitions.durations or self._n_inputs or not self.transitions.final.all():
            raise InputError("hmmlearn supports no explicit durations, inputs or force_end=True.")
        return hmmlearn_bridge.model_of(self.emissions, self.log_trans.exp(), self.start_probs)

    def __getattr__(self, name: str) -> Any:
        refuse_hmmlearn_name(name)
        return super().__getattr__(name)

    def settings(self) -> dict[str, Any]:
        own = {"emissions": self.emissions, "topology": self.transitions, "missing": self.missing}
        return own | ({"state_names": self.state_names} if self.state_names else {})

    def repr_settings(self) -> dict[str, Any]:
        graph = self.transitions
        if isinstance(graph, SparseTransitions):
            dense = f"{graph.n_arcs} arcs"
        else:
            stays = torch.eye(self.n_states, dtype=torch.bool, device=self.device)
            dense = "ergodic" if (self.log_trans.isfinite() | stays).all() else "mask"
        options = {
            "force_end": not graph.final.all(),
            "silence": graph.silence,
            "durations": graph.durations,
            "missing": self.missing != "error" and self.missing,
            "transition_inputs": graph.n_inputs,
            "state_names": self.state_names,
        }
        return {
            "emissions": self.emissions,
            "topology": "left_to_right" if graph.width else dense,
            **({"max_skip": max(0, graph.width - 2)} if graph.width else {}),
            **{name: value for name, value in options.items() if value},
            "initialized": self.initialized,
        }

    @property
    def _n_inputs(self) -> int:
        return max(self.emissions.n_appended, self.transitions.n_inputs)

    @property
    def log_trans(self) -> Tensor:
        """Log transition probabilities, ``(S, S)``."""
        return self.transitions.log_matrix()[0]

    @property
    def log_start(self) -> Tensor:
        """Log start probabilities, ``(S,)``."""
        return self.transitions.start()[0]

    @property
    def transition_probs(self) -> Tensor:
        """Transition probabilities ``(S, S)``, with ``[i, j]`` from state ``i`` to ``j``.

        They are a sparse tensor if they were given as sparse. With ``transition_inputs``, they hold
        at inputs of 0 or, if ``fit`` estimated the coefficients, at the training inputs' mean.
        """
        return self.transitions.probabilities()

    @transition_probs.setter
    def transition_probs(self, values: Any) -> None:
        if isinstance(self.transitions, SparseTransitions):
            return self.transitions.set_matrix(values)
        matrix = check_probabilities("transition_probs", values, (self.n_states, self.n_states))
        if self.transitions.durations and matrix.diag().any():
            raise InputError("transition_probs needs a diagonal of 0 in a semi-Markov model.")
        self.transitions.set_matrix(to_device(matrix, self.device))

    @property
    def start_probs(self) -> Tensor:
        """Start probabilities, ``(S,)``."""
        return self.log_start.exp()

    @start_probs.setter
    def start_probs(self, values: Any) -> None:
        start = check_probabilities("start_probs", values, (self.n_states,))
        self.transitions.start.assign(to_device(start, self.device))

    @property
    def transition_coefficients(self) -> Tensor | None:
        """The logit coefficients ``(S, S, transition_inputs)``, or None with no such inputs. Each
        is relative to the state's self-loop or, if it has none, to its first allowed arc."""
        graph = self.transitions
        return graph.coefficients() if isinstance(graph, InputTransitions) else None

    @transition_coefficients.setter
    def transition_coefficients(self, values: Any) -> None:
        if not isinstance(graph := self.transitions, InputTransitions):
            raise InputError("transition_coefficients need an HMM with transition_inputs.")
        given = check_values("transition_coefficients", values, graph.slopes, axis=2)
        graph.slopes.detach().copy_(given * graph.scale)

    def transition_probs_at(self, inputs: Any) -> Tensor:
        """The transition probabilities ``(N, S, S)`` at each of ``N`` rows of ``inputs``."""
        if not isinstance(graph := self.transitions, InputTransitions):
            raise InputError("These transitions take no inputs. Use hmm.transition_probs.")
        inputs = by_name(inputs, self.column_names.get("inputs"), "inputs")
        rows = as_frames(inputs, 0, self._n_inputs, "[inputs]")
        return graph.log_matrices(to_device(rows, self.device)).exp()

    def forward(
        self, frames: Tensor, lengths: Tensor | None = None, inputs: Tensor | None = None
    ) -> Tensor:
        """The log likelihoods ``(B,)`` of a padded batch.

        Args:
            frames: ``(B, T, D)``. The padding must be finite.
            lengths: Each sequence's number of frames, ``(B,)``. By default all are ``T``.
            inputs: ``(B, T, n_inputs)``, for a model that takes them.
        """
        if inputs is None and not (self._n_inputs or self.transitions.kind):
            return self._log_likelihoods(frames, lengths)[:, 0]
        shape = (*frames.shape[:2], self._n_inputs) if self._n_inputs else None
        if (given := getattr(inputs, "shape", None)) != shape:
            wanted = f"have shape {shape}" if shape else "be None, since this HMM takes none"
            raise InputError(f"inputs must {wanted}, but have shape {given}.")
        if inputs is not None:
            frames = torch.cat([frames, inputs[..., : self.emissions.n_appended]], 2)
        trellis = self._trellis(self.emit(frames, lengths), inputs)
        return F.log_likelihood(*trellis._replace(lengths=lengths))

    def _trellis(self, scores: Tensor, inputs: Tensor | None) -> Trellis:
        return self.transitions.trellis(scores, inputs, None)

    def _batching(self) -> tuple[int, int | None, Check]:
        n_scores, n_features, check = super()._batching()
        return n_scores ** (2 if self.transitions.n_inputs else 1), n_features, check

    def _log_prob(self, batch: Batch) -> Tensor:
        plain = batch.states is None and batch.inputs is None
        return self(batch.frames, batch.lengths) if plain else super()._log_prob(batch)

    def _expectations(self, batch: Batch, best_path: bool) -> F.Expectations:
        states, graph = batch.states, self.transitions
        plain = not (graph.kind or graph.durations or graph.width)
        if states is None or not (plain and is_at_hand(states) and states.min() >= 0):
            return super()._expectations(batch, best_path)
        scores = self.emit(batch.frames, batch.lengths)
        return along(states, scores, *graph(), batch.lengths, batch.weights)

    def _best_paths(self, batch: Batch) -> F.BestPaths:
        block, n_frames = 2 + _BLOCK_CELLS // self.n_states, batch.frames.shape[1]
        graph, context = self.transitions(), self.emissions.left_context
        whole = context is None or self.emissions.right_context != 0 or len(batch.frames) > 1
        if whole or n_frames <= block or not isinstance(graph.log_trans, F.Arcs):
            return super()._best_paths(batch)

        def scores(first: int, stop: int) -> Tensor:
            own = self.emit(batch.frames[:, max(0, first - (context or 0)) : stop])
            known = None if batch.states is None else batch.states[:, first:stop]
            return self._only_known(own[:, first - stop :], batch._replace(states=known))

        return viterbi_in_blocks(scores, Trellis(scores(0, 1), *graph), n_frames, block)

    def _pair_posteriors(self, batch: Batch) -> Tensor:
        problem = self.own_trellis(batch)
        if self.transitions.n_inputs:
            return F.posteriors(*problem)[:, 1:].unflatten(2, (self.n_states, -1))
        if isinstance(problem.log_trans, F.Arcs):
            problem = problem._replace(log_trans=self.log_trans)
        return F.pair_posteriors(*problem)

    @torch.no_grad()
    def pair_posteriors(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
    ) -> list[Tensor]:
        """The joint posteriors of successive states, ``(T - 1, S, S)`` per sequence.

        ``sequences``, ``lengths``, ``inputs`` and ``states`` are as for :meth:`log_prob`.
        """
        data = sequences, lengths, inputs, states
        return self._per_frame(self._pair_posteriors, *data, shorter_by=1)

    @torch.no_grad()
    def posterior_decode(
        self,
        sequences: Sequences,
        lengths: Lengths = None,
        *,
        inputs: PerFrame = None,
        states: PerFrame = None,
        pairs: bool = False,
    ) -> list[Tensor]:
        """The most probable state at each frame, ``(T,)`` (Juang and Rabiner, eq. 11).

        Unlike Viterbi's, this path may take a forbidden arc. It is -1 for an impossible sequence.

        Args:
            sequences, lengths, inputs, states: As for :meth:`log_prob`.
            pairs: Give the most probable pair of successive states, ``(T - 1, 2)`` (eq. 12).
        """

        def decode(batch: Batch) -> Tensor:
            probs = self._pair_posteriors(batch).flatten(2) if pairs else self._posteriors(batch)
            peak, best = probs.max(-1)
            if pairs:
                peak = peak[..., None]
                best = torch.stack([best // self.n_states, best % self.n_states], -1)
            return best.masked_fill(peak == 0, -1)

        return self._per_frame(decode, sequences, lengths, inputs, states, shorter_by=int(pairs))

    @torch.no_grad()
    def stationary_distribution(self, inputs: Values | None = None) -> Tensor:
        """Each state's long-run share of frames ``(S,)`` under ``transition_probs``, or ``(N, S)``
        with each row of ``inputs`` held constant. A reducible chain starts at ``start_probs``."""
        log_trans = self.log_trans if inputs is None else self.transition_probs_at(inputs).log()
        matrices = log_trans[None] if inputs is None else log_trans
        shares = self.transitions.stationary_distribution(matrices).to(self.log_start.dtype)
        return shares[0] if inputs is None else shares

    @torch.no_grad()
    def sort_states(self, by: str | Values = "means") -> Tensor:
        """Renumber the states in place, so that two fits can be compared. No likelihood changes.

        Args:
            by: The ascending sort key: a number for each state, or the name of an attribute of the
                emissions, such as ``"means"``, whose first entry for each state is used.

        Returns:
            Each state's old number.
        """
        if self.transitions.silence:
            raise InputError("With silence=True, the first and last states cannot be renumbered.")
        if isinstance(by, str):
            own = [(x.rpartition(".")[2], y) for x, y in emission_estimates(self.emissions)]
            named = dict(reversed(own))
            if (means := self.emissions.means_by_state()) is not None:
                named["means"] = means
            by = named[check_choice("by", by, named)].reshape(self.n_states, -1)[:, 0]
        order = check_values("by", by, self.log_start).argsort(stable=True)
        self.emissions.load_state_dict(self.emissions.pick(order).state_dict())
        self.transitions.permute(order)
        self.state_names = self.state_names and [self.state_names[i] for i in order.tolist()]
        return order

    @torch.no_grad()
    def sample(
        self,
        n_frames: int | Sequence[int],
        *,
        inputs: PerFrame = None,
        generator: torch.Generator | None = None,
    ) -> Sample:
        """Sample frames and states. With ``force_end``, paths are conditioned on the forced end.

        Args:
            n_frames: The length of one sequence, or a list of lengths for a list of sequences.
            inputs: For a model that takes them, a list with each sequence's ``(T, n_inputs)``, or
                just that array for one sequence.
            generator: The source of random numbers, or None for torch's global one.
        """
        single = isinstance(n_frames, Integral)
        sizes = [check_count("n_frames", n) for n in torch.as_tensor(n_frames).flatten().tolist()]
        size = len(sizes) * max(sizes, default=0)
        limits.check_limit("The number of frames", size, limits.TRELLIS_CELLS, "Sample in parts.")
        if single and inputs is not None:
            has_one_item = np.ndim(inputs) and len(inputs) == 1
            is_list = has_one_item and np.ndim(inputs[0]) + (sizes[0] > 1) > 1
            inputs = inputs if is_list else [inputs]
        if given := checked_inputs(inputs, None, np.array(sizes), self):
            padded = to_device(given.padded(np.arange(len(sizes)), max(sizes)), self.device)
        lengths = torch.tensor(sizes, device=self.device)
        models = torch.zeros_like(lengths)
        batch, paths = self.draw(models, lengths, generator, padded if given else None)
        frames = [x[:n] for x, n in zip(batch.frames, sizes, strict=True)]
        states = [x[:n] for x, n in zip(paths, sizes, strict=True)]
        return Sample(frames[0], states[0]) if single else Sample(frames, states)
