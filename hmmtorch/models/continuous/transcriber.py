"""Continuous speech, from HMMs of phones or of whole words (Juang and Rabiner, 3.3 and 4.1)."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch import limits
from hmmtorch.batching.batches import Batch, Check, Words
from hmmtorch.batching.sequences import Lengths, Sequences
from hmmtorch.decoding import EditRules, LanguageModel, Lexicon, grammars
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.decoding.lattices import Lattice, Posteriors
from hmmtorch.decoding.networks import Network, Networks
from hmmtorch.decoding.search import Pruning
from hmmtorch.decoding.units import Units
from hmmtorch.devices import to_device
from hmmtorch.emissions import Emission
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.models.alignment import Alignment, Path, Word, frame_states
from hmmtorch.models.base import Recognition
from hmmtorch.models.continuous import unit_hmms
from hmmtorch.models.continuous.decoder import Transcript
from hmmtorch.models.continuous.searches import TreeDecoder

_INITIAL_TRANSITIONS = 0.6, 0.4  # Self-loop, and exit.
_ASSUMED_WORDS = 200  # For sizing batches before the language model is estimated.
_EXACT_ALIGNMENT_CELLS = 1 << 31
_CROSS_WORD_GROWTH = 16  # Of a decoding graph, roughly.
_BEAM, _LATTICE_BEAM = 12.0, 6.0  # In multiples of lm_weight.
_MAX_ACTIVE = 5_000
_BEAM_FRAME_COST = 128  # In scores, for sizing batches. Only a block's scores are kept.


class Transcriber(unit_hmms.UnitHMMs):
    """A continuous-speech recogniser and forced aligner. ``fit`` needs only untimed transcripts.

    Args:
        emissions: One unit's states, such as ``GaussianMixture(3, 8, 39)``. Each phone gets a copy.
        lexicon: The words' pronunciations.
        language_model: A ``LanguageModel``, or the order of one for ``fit`` to estimate
            from the transcripts.
        context: ``"none"`` for monophones, ``"left"`` or ``"right"`` for biphones, or ``"both"``
            for triphones. Contexts are word-internal, and training ties their states.
        silence_prob: The probability of a silence before each word and at the end. 0 disables it.
        lm_weight: Multiplies the language model's log probabilities.
        insertion_penalty: Subtracted from a path's log score for each word.
        acoustic_scale: For confidences and discriminative training. By default, ``1 / lm_weight``.
        edit_rules: How recognition errors are counted.
        front_end: As for ``Recognizer``.
        unheard: The phones not seen in training. It is set when a checkpoint is loaded.
        confidence_scale: Replaces ``acoustic_scale`` in confidences. The commands calibrate it on
            held-out speakers.
        beam, max_active: The beam search keeps the states within ``beam`` of each frame's best log
            score (by default ``12 * lm_weight``), up to ``max_active`` of them (5,000). If neither
            is set, a small vocabulary under bigrams is searched exactly instead.

    Example:
        >>> import torch, hmmtorch as ht
        >>> a, b = torch.linspace(1, 2, 9), torch.linspace(-1, -2, 9)  # Synthetic phones.
        >>> lexicon = ht.Lexicon({"hi": "A", "lo": "B"})
        >>> model = ht.Transcriber(ht.GaussianMixture(3, 1, 1), lexicon, silence_prob=0)
        >>> history = ht.fit(model, [torch.cat([a, b]), b], ["hi lo", "lo"], progress=False)
        >>> model.predict([torch.cat([b, a, b])])
        ['lo hi lo']
    """

    def __init__(
        self,
        emissions: Emission,
        lexicon: Lexicon,
        language_model: LanguageModel | int = 2,
        *,
        context: str | Units = "none",
        silence_prob: float = 0.5,
        lm_weight: float = 12.0,
        insertion_penalty: float = 0.0,
        acoustic_scale: float | None = None,
        edit_rules: EditRules | None = None,
        front_end: FrontEnd | None = None,
        unheard: Sequence[str] = (),
        confidence_scale: float | None = None,
        beam: float | None = None,
        max_active: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(emissions, Emission) or emissions.n_models != 1:
            raise InputError(
                "emissions must be the Emission of a single unit, such as a GaussianMixture, "
                f"not {emissions!r}."
            )
        if not isinstance(lexicon, Lexicon):
            raise InputError(f"lexicon must be a Lexicon, not {type(lexicon).__name__}.")
        self.lexicon, self.emissions = lexicon, emissions
        self.silence_prob = check_number("silence_prob", silence_prob, maximum=0.99)
        self.unheard, self.confidence_scale = list(unheard), confidence_scale
        if confidence_scale is not None:
            check_number("confidence_scale", confidence_scale, positive=True)
        self.beam, self.max_active = beam, max_active
        self.set_language_model(language_model)
        self._set_up(lm_weight, insertion_penalty, acoustic_scale, edit_rules, front_end)
        self._pruning()
        if isinstance(context, Units):  # From a checkpoint, whose emissions cover every unit.
            self.units = context
        else:
            self.units = Units(lexicon.phones, emissions.n_states, context)
            self.emissions = emissions.select(0, self.units.total_states)
            self.initialized = False
        like = next(emissions.parameters(), torch.empty(0))
        moves = torch.tensor(_INITIAL_TRANSITIONS).repeat(self.units.total_states, 1)
        self.transitions = Probabilities(moves).to(like)

    def settings(self) -> dict[str, Any]:
        names = "emissions", "lexicon", "language_model", "silence_prob", "edit_rules", "front_end"
        others = "lm_weight", "insertion_penalty", "acoustic_scale", "unheard", "confidence_scale"
        pruning = (name for name in ("beam", "max_active") if getattr(self, name) is not None)
        return {x: getattr(self, x) for x in (*names, *others, *pruning)} | {"context": self.units}

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"context": self.units.context}

    def set_language_model(self, language_model: LanguageModel | int) -> None:
        """Replace ``language_model``, given as in the constructor, without retraining.

        Only those of its words that are in the lexicon can be recognised.
        """
        if isinstance(language_model, LanguageModel):
            if not any(word in self.lexicon.pronunciations for word in language_model.words):
                raise InputError(
                    f"The lexicon has none of the language model's words, such as "
                    f"{language_model.words[-1]!r}. Case matters."
                )
        else:
            check_count("The language model's order", language_model, minimum=0)
        self._modules.pop("language_model", None)
        self.language_model = language_model
        self._clear_caches()

    def mark_seen_phones(self, words: Iterable[str]) -> None:
        """Record the phones of the training ``words`` as seen. ``fit`` calls it."""
        entries = self.lexicon.pronunciations
        unseen = set(self.unheard if self.initialized else self.units.phones)
        self.unheard = sorted(
            unseen - {x for word in words for phones in entries.get(word, ()) for x in phones}
        )
        self._clear_caches()
        known = getattr(self.language_model, "words", ())
        if lost := [x for x in known if x in entries and not self._seen_pronunciations(x)]:
            warnings.warn(
                f"{len(lost)} words, such as {lost[0]!r}, cannot be recognised: they have phones "
                "that no training transcript has.",
                stacklevel=2,
            )

    hear = mark_seen_phones  # An alias, kept for compatibility.

    def _clear_caches(self) -> None:
        super()._clear_caches()
        self._decoding: dict[str, tuple[Any, Any]] = {}

    def _cached(self, name: str, key: Any, make: Callable[[], Any]) -> Any:
        """Something that depends on the language model, and is made again if ``key`` changes."""
        if name not in self._decoding or self._decoding[name][0] != key:
            self._decoding.pop(name, None)
            self._decoding[name] = key, make()
        return self._decoding[name][1]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._decoding = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_networks": {}, "_n_cached_nodes": 0, "_decoding": {}}

    def _respelt(self, label: str, *, to_align: bool = False) -> str:
        lenient = to_align and not self.edit_rules.of_phones
        return " ".join(self.lexicon.match(split_transcript(label))) if lenient else label

    def vocabulary(self) -> set[str]:
        """The words that can be recognised."""
        entries, known = self.lexicon.pronunciations, self._trained_language_model().words
        return {word for word in known if word in entries and self._seen_pronunciations(word)}

    def _graph_states(self) -> int:
        """About how many states the exact search would have."""

        def count() -> int:
            entries = self.lexicon.pronunciations
            words = getattr(self.language_model, "words", None) or list(entries)[:_ASSUMED_WORDS]
            n_phones = sum(len(phones) for word in words for phones in entries.get(word, ()))
            return n_phones * self.units.n_states * _CROSS_WORD_GROWTH**self.units.cross_word

        return self._cached("size", None, count)

    def _fits_a_graph(self) -> bool:
        """Whether the language model's bigrams fit in a network."""
        few = getattr(self.language_model, "n_bigrams", 0) < limits.WORD_LINKS // 2
        return few and self._graph_states() <= limits.GRAPH_STATES

    def _is_small(self) -> bool:
        """Whether the whole language model does."""
        model = self.language_model
        return model <= 2 if isinstance(model, int) else not model.n_longer and self._fits_a_graph()

    def _check_small(self) -> None:
        if not self._fits_a_graph():
            raise InputError(
                "This needs a graph of the language model's bigrams, of at most about "
                f"{limits.GRAPH_STATES:,} states. For discriminative training beyond that, use "
                "LargeVocabularyTranscriber or experiment=large_vocabulary."
            )

    def _bigrams(self) -> LanguageModel:
        return self._cached("bigrams", None, self._trained_language_model()._up_to_bigrams)

    def _searches_exactly(self) -> bool:
        return self.beam is None and self.max_active is None and self._is_small()

    def _pruning(self, fraction: float = 1.0) -> Pruning:
        beam = _BEAM * self.lm_weight if self.beam is None else self.beam
        beam = beam if beam == math.inf else check_number("beam", beam, positive=True)
        size = (
            _MAX_ACTIVE if self.max_active is None else check_count("max_active", self.max_active)
        )
        limits.check_limit("max_active", size, limits.ACTIVE_STATES, "Use fewer.")
        return Pruning(
            fraction * beam, math.ceil(fraction**3 * size), _LATTICE_BEAM * self.lm_weight
        )

    @torch.no_grad()
    def n_best(
        self, sequences: Sequences, n: int, lengths: Lengths = None
    ) -> list[list[Transcript]]:
        """Up to ``n`` different transcripts of each sequence, best first, from its lattice.

        ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        check_count("n", n)

        def best(lattice: Lattice | None, length: int) -> list[Transcript]:
            if lattice is None:
                return []
            posteriors = self._posteriors(lattice)
            return [
                Transcript(
                    " ".join(self._spelt(labels)), posteriors.of_path(labels), score / length
                )
                for labels, score in itertools.islice(lattice.paths(), n)
            ]

        batches = self.batches(sequences, lengths=lengths)
        return batches.each(lambda x: map(best, self._lattices(x), x.lengths.tolist()))

    @torch.no_grad()
    def transcribe(self, sequences: Sequences, lengths: Lengths = None) -> list[list[Word] | None]:
        """Each sequence's words with their frames and confidences, by beam search, or None if it
        is too short. ``sequences`` and ``lengths`` are as for :meth:`predict`."""
        batches = self.batches(sequences, lengths=lengths)
        return batches.each(lambda batch: (words for _, words in self._transcribe(batch)))

    def search(self, batch: Batch) -> Iterable[tuple[Alignment | None, float]]:
        return [(path and self._spans(path), score) for path, score in self._paths(batch)]

    @torch.no_grad()
    def best_states(self, batch: Batch) -> Tensor:
        """The emission states ``(B, T)`` of :meth:`search` on ``batch``, or -1 with no path."""
        states = frame_states([path for path, _ in self._paths(batch)], batch.frames.shape[1])
        return to_device(torch.from_numpy(states), self.device)

    def _spans(self, path: Path) -> Alignment:
        return path.alignment()

    def _trained_language_model(self) -> LanguageModel:
        if not isinstance(self.language_model, LanguageModel):
            raise InputError("The transcriber has no language model yet. Call fit first.")
        return self.language_model

    def _decoding_network(self, scale: float, *, summed: bool) -> Network:
        weight, penalty = scale * self.lm_weight, scale * self.insertion_penalty
        self._check_small()

        def make() -> Network:
            model, words = self._bigrams(), self.vocabulary()
            return self.spell(grammars.language(model, words, weight, penalty, summed), weight)

        return self._cached("sum" if summed else "best", (weight, penalty, self.silence_prob), make)

    def _lattices(self, batch: Batch, fraction: float = 1.0) -> list[Lattice | None]:
        options = self.lm_weight, self.insertion_penalty, self.silence_prob, self.device

        def make() -> TreeDecoder:
            variants = {word: self._seen_pronunciations(word) for word in self.vocabulary()}
            return TreeDecoder(variants, self.units, self._trained_language_model(), *options)

        tree, moves = self._cached("tree", options, make), self.transitions().flatten()
        return tree.lattices(self.emissions, moves, batch, self._pruning(fraction))

    def _spelt(self, labels: Iterable[int]) -> Words:
        return tuple(map(self._trained_language_model().words.__getitem__, labels))

    def _posteriors(self, lattice: Lattice) -> Posteriors:
        return Posteriors(lattice, self.confidence_scale or self._scale)

    def _timed(
        self, batch: Batch, lattices: list[Lattice | None]
    ) -> list[tuple[Path | None, float]]:
        """The path of each lattice's best words. A lattice has only the start of a last phone."""
        said: Any = [self._spelt(x.best_path()[0]) if x else () for x in lattices]
        paths = self._forced(batch._replace(transcripts=said), weight=self.lm_weight)
        pairs = zip(paths, lattices, strict=True)
        return [(path, x.score) if x and path else (None, -math.inf) for (path, _), x in pairs]

    def _transcribe(self, batch: Batch) -> Iterable[tuple[Transcript, list[Word] | None]]:
        lattices = self._lattices(batch)
        for lattice, (path, score) in zip(lattices, self._timed(batch, lattices), strict=True):
            if lattice is None or path is None:
                yield Transcript(None, None, score), None
                continue
            posteriors, (labels, frames) = self._posteriors(lattice), lattice.best_path()
            spans = self._spans(path).words
            words = [
                Word(x, a, b, posteriors.of_label(label, min(a, frame), max(b, frame + 1)))
                for (x, a, b), label, frame in zip(spans, labels, frames, strict=True)
            ]
            text, confidence = " ".join(x.label for x in spans), posteriors.of_path(labels.tolist())
            yield Transcript(text, confidence, score / int(path.bounds[-1])), words

    def _decide(self, batch: Batch) -> Iterable[Transcript]:
        if self._searches_exactly():
            return super()._decide(batch)
        return (transcript for transcript, _ in self._transcribe(batch))

    @torch.no_grad()
    def _recognize(self, sequences: Sequences) -> list[Recognition]:
        if self._searches_exactly():
            return super()._recognize(sequences)
        found = self.batches(sequences).each(self._transcribe, "Decoding")
        return [Recognition(*x[:2], "too_short" if y is None else "ok", words=y) for x, y in found]

    def _paths(self, batch: Batch, fraction: float = 1.0) -> list[tuple[Path | None, float]]:
        """Each sequence's best path and score. A beam is narrowed to ``fraction`` of its width."""
        if batch.transcripts is None:
            if not self._searches_exactly():
                return self._timed(batch, self._lattices(batch, fraction))
            return self._exact(batch, [self._decoding_network(1.0, summed=False)])
        return self._aligned(batch)

    def _aligned(self, batch: Batch) -> list[tuple[Path | None, float]]:
        networks = self._transcript_networks(batch, 1.0)
        cells = batch.frames.shape[1] * max(len(network.states) for network in networks)
        return (
            self._forced(batch) if cells > _EXACT_ALIGNMENT_CELLS else self._exact(batch, networks)
        )

    def _confidences(self, batch: Batch) -> Sequence[float | None]:
        if not self._searches_exactly():
            lattices = self._lattices(batch)
            return [x and self._posteriors(x).of_path(x.best_path()[0].tolist()) for x in lattices]
        # Confidences need the whole trellis, and those of a long recording would be 0 anyway.
        n_states = len(self._decoding_network(1.0, summed=False).states)
        if batch.frames.shape[1] * n_states > 4 * unit_hmms.BLOCK_CELLS:
            return [None] * len(batch.lengths)
        usual, self.acoustic_scale = self.acoustic_scale, self.confidence_scale or self._scale
        try:
            return super()._confidences(batch)
        finally:
            self.acoustic_scale = usual

    def _scaled(self, scores: Tensor) -> Tensor:
        # Both totals are then small, so that their difference keeps its precision.
        level = scores.detach().amax(2, keepdim=True).nan_to_num(neginf=0.0)
        return (scores - level).mul_(self._scale)

    def _numerator_denominator(self, batch: Batch) -> tuple[Tensor, Tensor]:
        assert batch.transcripts is not None
        scale, model = self._scale, self._bigrams()
        scores = self._scaled(self.emissions(batch.frames))
        graphs = (
            self._transcript_networks(batch, scale * self.lm_weight),
            [self._decoding_network(scale, summed=True)],
        )
        numerator, denominator = (
            F.log_likelihood(
                *self._trellis(scores, Networks.of(x, self.device), batch.lengths, scale)
            )
            for x in graphs
        )
        priors = [
            self.lm_weight * model.log_prob(" ".join(x or ()))
            - self.insertion_penalty * len(x or ())
            for x in batch.transcripts
        ]
        return numerator + scale * to_device(
            torch.tensor(priors, dtype=numerator.dtype), numerator.device
        ), denominator

    def _batching(self) -> tuple[int, int | None, Check]:
        # A decoding graph has far more states than the emissions. A trellis that outgrows the
        # allocator's heap takes a third longer, in page faults.
        n_scores, n_features, check = super()._batching()
        if not self._searches_exactly():
            return max(_BEAM_FRAME_COST, n_scores // 16), n_features, check
        return max(n_scores, 2 * self._graph_states() // 3), n_features, check
