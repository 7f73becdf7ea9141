"""A single hidden Markov model."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batches
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.component import refuse_hmmlearn_name
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions import Emission
from hmmtorch.emissions.probabilities import check_probabilities
from hmmtorch.errors import InputError, check_choice, check_count, check_flag
from hmmtorch.models import hmmlearn_bridge
from hmmtorch.models.base import HMMStack
from hmmtorch.models.counting import count_parameters
from hmmtorch.models.online import OnlineFilter
from hmmtorch.models.transitions import Transitions, topology_weights


class Decoded(NamedTuple):
    """The best path's log probability ``(B,)``, and its states ``(T,)`` for each sequence.

    The states of an impossible sequence are all -1.
    """

    scores: Tensor
    paths: list[Tensor]


class Sample(NamedTuple):
    """Frames ``(T, D)`` and the states ``(T,)`` that emitted them, or a list of each."""

    frames: Any
    states: Any


class HMM(HMMStack):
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
        start_probs: Initial start probabilities ``(S,)``. In both, a zero stays zero in training.
        transition_floor: The minimum probability that EM gives an allowed arc or start state.
        missing: ``"marginalize"`` integrates out features that are NaN. ``"error"`` rejects them.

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
        topology: Any = "ergodic",
        *,
        max_skip: int = 1,
        force_end: bool = False,
        silence: bool = False,
        transition_probs: Any = None,
        start_probs: Any = None,
        transition_floor: float = 1e-6,
        missing: str = "error",
    ) -> None:
        super().__init__()
        if not isinstance(emissions, Emission) or emissions.n_models != 1:
            raise InputError(
                "emissions must be the Emission of a single model, such as a GaussianMixture, "
                f"not {emissions!r}."
            )
        self.emissions = emissions
        self.missing = check_choice("missing", missing, ("error", "marginalize"))
        if isinstance(topology, Transitions):
            self.transitions = topology
            return
        n_states = emissions.n_states
        matrix, start = topology_weights(topology, n_states, max_skip)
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
        if transition_probs is not None:
            allowed = matrix > 0
            matrix = check_probabilities("transition_probs", transition_probs, matrix.shape).cpu()
            if matrix[~allowed].any():
                raise InputError("transition_probs allows an arc that topology forbids.")
        if start_probs is not None:
            start = check_probabilities("start_probs", start_probs, (n_states,))
        first_final = n_states - 1 - silence if check_flag("force_end", force_end) else 0
        final = torch.arange(n_states) >= first_final
        like = next(emissions.parameters(), torch.empty(0))
        self.transitions = Transitions.of(matrix, start, final, transition_floor).to(like)
        self.transitions.silence = silence

    @classmethod
    def from_hmmlearn(cls, model: Any) -> "HMM":
        """A float64 copy of a fitted hmmlearn ``model``. Variational models are not supported."""
        emissions = hmmlearn_bridge.emissions_of(model)
        return cls(emissions, transition_probs=model.transmat_, start_probs=model.startprob_)

    def to_hmmlearn(self) -> Any:
        """A copy as one of hmmlearn's models, which gives the same likelihoods."""
        if self.transitions.durations or not self.transitions.final.all():
            raise InputError("hmmlearn supports neither explicit durations nor force_end=True.")
        return hmmlearn_bridge.model_of(self.emissions, self.transition_probs, self.start_probs)

    def __getattr__(self, name: str) -> Any:
        refuse_hmmlearn_name(name)
        return super().__getattr__(name)

    def settings(self) -> dict[str, Any]:
        return {"emissions": self.emissions, "topology": self.transitions, "missing": self.missing}

    def _shown(self) -> dict[str, Any]:
        graph = self.transitions
        stays = torch.eye(self.n_states, dtype=torch.bool, device=self.device)
        dense = "ergodic" if (self.log_trans.isfinite() | stays).all() else "mask"
        options = {
            "force_end": not graph.final.all(),
            "silence": graph.silence,
            "durations": graph.durations,
            "missing": self.missing != "error" and self.missing,
        }
        return {
            "emissions": self.emissions,
            "topology": "left_to_right" if graph.width else dense,
            **({"max_skip": max(0, graph.width - 2)} if graph.width else {}),
            **{name: value for name, value in options.items() if value},
            "initialized": self.initialized,
        }

    @property
    def n_states(self) -> int:
        return self.emissions.n_states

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
        """Transition probabilities ``(S, S)``, with ``[i, j]`` from state ``i`` to ``j``."""
        return self.log_trans.exp()

    @transition_probs.setter
    def transition_probs(self, values: Any) -> None:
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
    def n_parameters(self) -> int:
        """The number of free parameters, frozen or not. Forbidden arcs do not count."""
        return count_parameters(self)

    def forward(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The log likelihoods ``(B,)`` of a padded batch.

        Args:
            frames: ``(B, T, D)``. The padding must be finite.
            lengths: Each sequence's number of frames, ``(B,)``. By default all are ``T``.
        """
        return self._log_likelihoods(frames, lengths)[:, 0]

    def log_prob(self, sequences: Sequences, lengths: Lengths = None) -> Tensor:
        """Each sequence's log likelihood, ``(B,)``. Differentiable.

        Args:
            sequences: A list of ``(T, D)`` arrays or tensors, or one ``(B, T, D)`` array.
            lengths: Each sequence's number of frames, if ``sequences`` is one array, either
                concatenated as ``(frames, D)`` or padded as ``(B, T, D)``.
        """
        return self.batches(sequences, lengths=lengths).map(
            lambda batch: self(batch.frames, batch.lengths)
        )

    @torch.no_grad()
    def viterbi(self, sequences: Sequences, lengths: Lengths = None) -> Decoded:
        """The most probable state paths. ``sequences`` and ``lengths`` are as for ``log_prob``."""
        batches = self.batches(sequences, lengths=lengths)
        scores, paths = zip(
            *(F.viterbi(*self.own_trellis(batch)) for batch in batches), strict=True
        )
        return Decoded(batches.in_order(list(scores)), batches.unpadded(list(paths)))

    def posteriors(self, sequences: Sequences, lengths: Lengths = None) -> list[Tensor]:
        """The state posteriors at each frame (forward-backward), ``(T, S)`` per sequence.

        ``sequences`` and ``lengths`` are as for :meth:`log_prob`.
        """
        return self._per_frame(sequences, lengths, F.posteriors)

    def pair_posteriors(self, sequences: Sequences, lengths: Lengths = None) -> list[Tensor]:
        """The joint posteriors of successive states, ``(T - 1, S, S)`` per sequence.

        ``sequences`` and ``lengths`` are as for :meth:`log_prob`.
        """
        return self._per_frame(sequences, lengths, F.pair_posteriors, shorter_by=1)

    def posterior_decode(
        self, sequences: Sequences, lengths: Lengths = None, *, pairs: bool = False
    ) -> list[Tensor]:
        """The most probable state at each frame, ``(T,)`` (Juang and Rabiner, eq. 11).

        Unlike Viterbi's, this path may take a forbidden arc. It is -1 for an impossible sequence.

        Args:
            sequences, lengths: As for :meth:`log_prob`.
            pairs: Give the most probable pair of successive states, ``(T - 1, 2)`` (eq. 12).
        """

        def decode(*problem: Any) -> Tensor:
            posteriors = F.pair_posteriors(*problem).flatten(2) if pairs else F.posteriors(*problem)
            peak, best = posteriors.max(-1)
            if pairs:
                peak = peak[..., None]
                best = torch.stack([best // self.n_states, best % self.n_states], -1)
            return best.masked_fill(peak == 0, -1)

        return self._per_frame(sequences, lengths, decode, shorter_by=int(pairs))

    def filter(self, sequences: Sequences, lengths: Lengths = None) -> list[Tensor]:
        """The state posteriors given only the frames so far, ``(T, S)`` per sequence.

        ``force_end`` is ignored. ``sequences`` and ``lengths`` are as for :meth:`log_prob`.
        """

        def run(scores: Tensor, log_trans: Any, log_start: Tensor, _: Tensor, n: Tensor) -> Tensor:
            return F.filtered(scores, log_trans, log_start, lengths=n)[1].exp().to(scores.dtype)

        return self._per_frame(sequences, lengths, run)

    def online_filter(self) -> OnlineFilter:
        """A streaming :meth:`filter`, for one sequence that arrives in chunks."""
        return OnlineFilter(self)

    @torch.no_grad()
    def stationary_distribution(self) -> Tensor:
        """Each state's long-run share of frames ``(S,)``. If not unique, ``start_probs`` decide."""
        return self.transitions.stationary_distribution()[0].to(self.log_start.dtype)

    def aic(self, sequences: Sequences, lengths: Lengths = None) -> float:
        """The Akaike information criterion. Lower is better.

        ``sequences`` and ``lengths`` are as for :meth:`log_prob`.
        """
        return self._deviance(self.batches(sequences, lengths=lengths)) + 2 * self.n_parameters

    def bic(self, sequences: Sequences, lengths: Lengths = None) -> float:
        """The Bayesian information criterion, with each frame as one observation. Lower is better.

        ``sequences`` and ``lengths`` are as for :meth:`log_prob`.
        """
        batches = self.batches(sequences, lengths=lengths)
        return self._deviance(batches) + self.n_parameters * math.log(batches.lengths.sum())

    @torch.no_grad()
    def _deviance(self, batches: Batches) -> float:
        return -2 * float(wide(batches.map(lambda x: self(x.frames, x.lengths))).sum())

    @torch.no_grad()
    def sample(
        self, n_frames: int | Sequence[int], *, generator: torch.Generator | None = None
    ) -> Sample:
        """Sample frames and states. With ``force_end``, paths are conditioned on the forced end.

        Args:
            n_frames: The length of one sequence, or a list of lengths for a list of sequences.
            generator: The source of random numbers, or None for torch's global one.
        """
        single = isinstance(n_frames, Integral)
        sizes = [check_count("n_frames", n) for n in torch.as_tensor(n_frames).flatten().tolist()]
        lengths = torch.tensor(sizes, device=self.device)
        batch, paths = self.draw(torch.zeros_like(lengths), lengths, generator)
        frames, states = (
            [x[:n] for x, n in zip(part, sizes, strict=True)] for part in (batch.frames, paths)
        )
        return Sample(frames[0], states[0]) if single else Sample(frames, states)

    @torch.no_grad()
    def _per_frame(
        self,
        sequences: Sequences,
        lengths: Lengths,
        operation: Callable[..., Tensor],
        *,
        shorter_by: int = 0,
    ) -> list[Tensor]:
        batches = self.batches(sequences, lengths=lengths)
        results = [operation(*self.own_trellis(batch)) for batch in batches]
        return batches.unpadded(results, shorter_by=shorter_by)
