"""The acoustic half of a transcriber: HMMs of units, joined along a transcript or a grammar."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch import functional as F
from hmmtorch import limits
from hmmtorch.batching.batches import Batch, Words
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.decoding import Lexicon, grammars
from hmmtorch.decoding.networks import Network, Networks, expand_grammar
from hmmtorch.decoding.units import Units
from hmmtorch.emissions import Statistics
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.functional.blocks import viterbi_in_blocks
from hmmtorch.kernels.trellis import last_frame
from hmmtorch.models.alignment import Path
from hmmtorch.models.base import Estimable
from hmmtorch.models.continuous.decoder import SentenceDecoder
from hmmtorch.models.continuous.searches import pruned_paths

_TRANSITION_FLOOR = 0.01
_MAX_CACHED_NODES = 1_500_000  # About 170 MB, or the transcripts of 6 hours of speech.
BLOCK_CELLS = 1 << 24  # A trellis larger than this is searched a block of frames at a time.


class UnitHMMs(SentenceDecoder, Estimable):
    """It knows nothing of the language model. The attributes are ``Transcriber``'s arguments."""

    parameter_groups: ClassVar = {"transitions": "transitions"}
    lexicon: Lexicon
    units: Units
    transitions: Probabilities
    silence_prob: float
    unheard: list[str]

    def _clear_caches(self) -> None:
        self._networks: dict[Any, Network] = {}
        self._n_cached_nodes = 0

    @property
    def device(self) -> torch.device:
        return self.transitions.logits.device

    def set_units(self, units: Units, parents: Tensor) -> None:
        """Use the tying table ``units``. Each new state copies its old state in ``parents``."""
        moves = self.transitions().detach().exp()[parents]
        self.units, self.emissions = units, self.emissions.pick(parents)
        self._clear_caches()
        self.transitions = Probabilities(moves).to(moves)

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        self.lexicon.check(words, where)

    def _pronunciations(self, word: str) -> list[tuple[str, ...]]:
        return self._seen_pronunciations(word) or self.lexicon.pronunciations[word]

    def _seen_pronunciations(self, word: str) -> list[tuple[str, ...]]:
        """Omit those with an unseen phone, whose broad model would match any unfamiliar sound."""
        return [x for x in self.lexicon.pronunciations[word] if set(x).isdisjoint(self.unheard)]

    def log_prob(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> Tensor:
        """Each sequence's log likelihood given its transcript, ``(B,)``. Differentiable.

        ``labels`` are the transcripts. ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        return self.batches(sequences, labels, lengths=lengths).map(
            lambda x: F.log_likelihood(*self.own_trellis(x)[0])
        )

    def own_trellis(self, batch: Batch) -> tuple[tuple[Any, ...], Networks]:
        """The training graphs of ``batch``: arguments for ``hmmtorch.functional``, and networks.

        Each sequence follows its transcript or, if it has none, a free loop over all the units.
        """
        networks = Networks.of(self._transcript_networks(batch, 1.0), self.device)
        return self._trellis(self.emissions(batch.frames), networks, batch.lengths), networks

    def spell(
        self, grammar: grammars.Grammar, weight: float, units: Units | None = None
    ) -> Network:
        """Expand a word grammar into a network of HMM states.

        Args:
            grammar: Its words are lexicon entries, or single units as ``(phone, states)``.
            weight: Multiplies the log probabilities of pronunciations and silences.
            units: The state-tying table to use, by default the model's.
        """
        # A grammar with no words must be all silence.
        silence_prob = self.silence_prob or float(not grammar.words)
        return expand_grammar(
            grammar, self._pronunciations, units or self.units, silence_prob, weight
        )

    def _cached_network(
        self, key: Any, make: Callable[[], grammars.Grammar], weight: float
    ) -> Network:
        if (network := self._networks.get(key := (key, weight, self.silence_prob))) is None:
            network = self.spell(make(), weight)
            if self._n_cached_nodes < _MAX_CACHED_NODES:
                self._networks[key] = network
                self._n_cached_nodes += len(network.nodes)
        return network

    def _transcript_networks(self, batch: Batch, weight: float) -> list[Network]:
        def network(words: Words | None) -> Network:
            if words is None:
                return self._cached_network(
                    None, lambda: grammars.loop(self.units.distinct), weight
                )
            return self._cached_network(words, lambda: grammars.sentence(words), weight)

        return list(map(network, batch.transcripts or [None]))

    def _trellis(
        self, scores: Tensor, networks: Networks, lengths: Tensor, scale: float = 1.0
    ) -> tuple[Any, ...]:
        cells, advice = scores.shape[1] * networks.states.shape[1], "Split it into sentences."
        limits.check_limit("A sequence's frames times states", cells, limits.TRELLIS_CELLS, advice)
        moves = pad(scale * self.transitions().flatten(), (0, 1))
        log_weights = networks.log_weights + moves[networks.moves]
        arcs = F.Arcs(networks.sources, networks.targets, log_weights, networks.n_junctions)
        emitted = scores.gather(2, networks.states[:, None].expand(*scores.shape[:2], -1))
        log_end = networks.log_end + moves[2 * networks.states + 1]
        return emitted, arcs, networks.log_start, log_end, lengths

    def _forced(self, batch: Batch, weight: float = 1.0) -> list[tuple[Path | None, float]]:
        """Pruned alignments with the transcripts."""
        networks, moves = self._transcript_networks(batch, weight), self.transitions().flatten()
        return pruned_paths(self.emissions, moves, batch, networks)

    def _exact(self, batch: Batch, networks: list[Network]) -> list[tuple[Path | None, float]]:
        padded = Networks.of(networks, self.device)
        scores, block = self.emissions(batch.frames), max(2, BLOCK_CELLS // padded.states.shape[1])
        if len(scores) > 1 or scores.shape[1] <= block:
            best = F.viterbi(*self._trellis(scores, padded, batch.lengths))
        else:
            _, arcs, start, end, _ = self._trellis(scores[:, :1], padded, batch.lengths)
            best = viterbi_in_blocks(
                lambda first, stop: scores[:, first:stop, padded.states[0]],
                *(arcs, start, end),
                scores.shape[1],
                block,
            )
        paths = map(Path.of_frames, itertools.cycle(networks), best.paths.numpy(force=True))
        return list(zip(paths, best.scores.tolist(), strict=True))

    def _expect(self, batch: Batch, best_path: bool) -> tuple[Tensor, Statistics, Statistics]:
        trellis, networks = self.own_trellis(batch)
        scores, by_node, arc_counts, _ = F.expectations(
            *trellis, best_path=best_path, weights=batch.weights
        )
        occupancy = by_node.new_zeros(*by_node.shape[:2], self.emissions.n_states)
        occupancy.scatter_add_(2, networks.states[:, None].expand_as(by_node), by_node)
        moves = arc_counts.new_zeros(2 * self.emissions.n_states + 1)
        moves.index_put_((networks.moves,), arc_counts, accumulate=True)
        moves[1::2] += last_frame(occupancy, batch.lengths).sum(0)
        emissions = self.emissions.accumulate(batch.frames, occupancy)
        return scores, emissions, Statistics(moves=moves[:-1].view(-1, 2))

    def _update_transitions(self, statistics: Statistics) -> None:
        self.transitions.update(statistics["moves"], _TRANSITION_FLOOR)
