"""Continuous speech, from HMMs of phones or of whole words (Juang and Rabiner, 3.3 and 4.1)."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from hmmtorch import functional as F, limits
from hmmtorch.batching.batches import Batch, Batches, Check, Words
from hmmtorch.batching.sequences import Lengths, Sequences, lengths_of
from hmmtorch.decoding import EditRules, LanguageModel, Lexicon
from hmmtorch.decoding.compiler import GraphCompiler, Latest, Weights, WordGraphs
from hmmtorch.decoding.grammars import Grammar
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.decoding.lattices import Alternatives, Lattice
from hmmtorch.decoding.networks import Network, Networks
from hmmtorch.decoding.search import Pruning, Scores
from hmmtorch.decoding.units import FILLERS, GARBAGE, Units
from hmmtorch.decoding.word_counts import WordCounts
from hmmtorch.devices import to_device
from hmmtorch.distributed import ProcessGroup
from hmmtorch.emissions import Emission, GaussianMixture, Statistics
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.emissions.probabilities import Probabilities
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.functional.graphs import Trellis
from hmmtorch.models.alignment import Alignment, Path, Word, frame_states
from hmmtorch.models.base import Estimable, Recognition
from hmmtorch.models.continuous import searches
from hmmtorch.models.continuous.acoustic import EmissionScores, NetworkModel
from hmmtorch.models.continuous.decoder import SentenceDecoder, Transcript
from hmmtorch.models.continuous.losses import Totals, word_graph_totals
from hmmtorch.models.continuous.projection import Projection
from hmmtorch.models.continuous.searches import BeamSearch, ExactSearch, Hypothesis, Search
from hmmtorch.models.continuous.speaker_normalization import SpeakerNormalization

_INITIAL_TRANSITIONS = 0.6, 0.4  # Stay, and leave.
_TRANSITION_FLOOR = 0.01
_BEAM, _LATTICE_BEAM = 12.0, 6.0  # In multiples of lm_weight, or for a network at least of 1.
_NETWORK_BEAM = 12.5  # At 9, search errors add a point of word error to a hybrid system.
_MAX_ACTIVE = 5_000
_FIRST_PASS = 0.7  # Of the beam. A speaker's transform needs only most of the phones to be right.


class Transcriber(SentenceDecoder, Estimable):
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
        unseen_phones: The phones that no training transcript had. Training sets it.
        unheard: The former name of ``unseen_phones``, which checkpoints keep.
        confidence_scale: Replaces ``acoustic_scale`` in confidences. The commands calibrate it on
            held-out speakers.
        beam, max_active: The beam search keeps the states within ``beam`` of each frame's best log
            score (by default ``12 * lm_weight``, or 12.5 for a network), up to ``max_active`` of
            them (5,000). If neither is set, a small vocabulary under bigrams is searched exactly.
        feature_transform: A hybrid system's normalisation of each speaker's frames. It is set by
            the recipe, and when a checkpoint is loaded.
        word_counts: The pronunciation and silence probabilities that the ``align`` command uses.
            They are set by large-vocabulary training, and when a checkpoint is loaded.

    Example:
        >>> import torch, hmmtorch as ht
        >>> a, b = torch.linspace(1, 2, 9), torch.linspace(-1, -2, 9)  # Synthetic phones.
        >>> lexicon = ht.Lexicon({"hi": "A", "lo": "B"})
        >>> model = ht.Transcriber(ht.GaussianMixture(3, 1, 1), lexicon, silence_prob=0)
        >>> history = ht.fit(model, [torch.cat([a, b]), b], ["hi lo", "lo"], progress=False)
        >>> model.predict([torch.cat([b, a, b])])
        ['lo hi lo']
    """

    parameter_groups: ClassVar = {"transitions": "transitions", "network_model": "network"}
    feature_transform: Projection | SpeakerNormalization | None
    network_model: NetworkModel | None
    _exact_alignment_cells = 1 << 31  # A larger trellis is aligned within a beam.

    def __init__(
        self,
        emissions: Emission | NetworkModel,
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
        feature_transform: SpeakerNormalization | None = None,
        word_counts: WordCounts | None = None,
        unseen_phones: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if not isinstance(lexicon, Lexicon):
            raise InputError(f"lexicon must be a Lexicon, not {type(lexicon).__name__}.")
        self.lexicon, self.feature_transform, self.network_model = lexicon, feature_transform, None
        if isinstance(emissions, NetworkModel) and isinstance(context, Units):
            self.network_model, self.units = emissions, context
            if emissions.n_states != (size := context.total_states):
                raise InputError(f"The units have {size} states, not {emissions.n_states}.")
        elif not isinstance(emissions, Emission) or emissions.n_models != 1:
            raise InputError(
                "emissions must be the Emission of a single unit, such as a GaussianMixture, "
                f"not {emissions!r}."
            )
        else:
            self._set_emissions(emissions, context)
        self.silence_prob = check_number("silence_prob", silence_prob, maximum=0.99)
        self.unseen_phones, self.confidence_scale = [*unseen_phones, *unheard], confidence_scale
        if confidence_scale is not None:
            check_number("confidence_scale", confidence_scale, positive=True)
        self.beam, self.max_active, self.word_counts = beam, max_active, word_counts or WordCounts()
        self.set_language_model(language_model)
        self._set_up(lm_weight, insertion_penalty, acoustic_scale, edit_rules, front_end)
        self.beam_search()  # Checks the settings of the search, and of its graphs.

    def _set_emissions(self, emissions: Emission, context: str | Units) -> None:
        if isinstance(context, Units):  # From a checkpoint, whose emissions cover every unit.
            self.units, self.emissions = context, emissions
        else:
            self.units = Units(self.lexicon.phones, emissions.n_states, context)
            self.emissions = emissions.select(0, self.units.total_states)
            self.emissions.initialized = False
        moves = torch.tensor(_INITIAL_TRANSITIONS).repeat(self.units.total_states, 1)
        self.transitions = Probabilities(moves).to(next(emissions.parameters(), torch.empty(0)))

    def settings(self) -> dict[str, Any]:
        names = "lexicon", "language_model", "silence_prob", "edit_rules", "front_end"
        others = "lm_weight", "insertion_penalty", "acoustic_scale", "unheard", "confidence_scale"
        pruning = (name for name in ("beam", "max_active") if getattr(self, name) is not None)
        own = {x: getattr(self, x) for x in (*names, *others, *pruning)}
        if isinstance(self.feature_transform, SpeakerNormalization):
            own["feature_transform"] = self.feature_transform
        if self.word_counts.rows:
            own["word_counts"] = self.word_counts
        return {"emissions": self.network_model or self.emissions, **own, "context": self.units}

    def repr_settings(self) -> dict[str, Any]:
        return super().repr_settings() | {"context": self.units.context}

    def set_language_model(self, language_model: LanguageModel | int) -> None:
        """Replace ``language_model``, given as in the constructor, without retraining.

        Only those of its words that are in the lexicon can be recognised.
        """
        if isinstance(language_model, LanguageModel):
            self.lexicon.check_vocabulary(language_model.words)
        else:
            check_count("The language model's order", language_model, minimum=0)
        self._modules.pop("language_model", None)
        self.language_model, self._parts = language_model, Latest()

    def mark_seen_phones(self, words: Iterable[str]) -> None:
        """Record the phones of the training ``words`` as seen. ``fit`` calls it."""
        entries = self.lexicon.pronunciations
        unseen = set(self.unseen_phones if self.initialized else self.units.phones)
        said = {phones for word in words for phones in entries.get(word, ())}
        fillers = {(x,) for x in FILLERS if self.units.garbage}
        roots = {*map(self.units.root_of, {x for phones in said - fillers for x in phones})}
        self.unseen_phones = sorted(x for x in unseen if self.units.root_of(x) not in roots)
        known, seen = getattr(self.language_model, "words", ()), self.compiler().seen_pronunciations
        if lost := [x for x in known if x in entries and not seen(x) and {*entries[x]} - fillers]:
            warnings.warn(
                f"{len(lost)} words, such as {lost[0]!r}, cannot be recognised: they have phones "
                "that no training transcript has.",
                stacklevel=2,
            )

    hear = mark_seen_phones  # The former name.
    unheard = property(
        lambda self: self.unseen_phones, lambda self, x: setattr(self, "unseen_phones", x)
    )

    def set_units(self, units: Units, parents: Tensor) -> None:
        """Use the tying table ``units``. Each new state copies its old state in ``parents``."""
        moves = self.transitions().detach().exp()[parents]
        self.units, self.emissions = units, self.emissions.pick(parents)
        self.transitions, self._parts = Probabilities(moves).to(moves), Latest()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._parts.pop("words", None)

    def check_loaded(self) -> None:
        """Internal: the lexicon, the units and the acoustic model must fit each other."""
        if (size := (self.network_model or self.emissions).n_states) != self.units.total_states:
            raise InputError(f"its units have {self.units.total_states} states, not {size}.")
        if missing := {*self.lexicon.phones} - {*self.units.phones, *FILLERS, GARBAGE}:
            raise InputError(f"its lexicon has the phone {min(missing)!r}, which has no HMM.")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_parts": Latest()}

    # Graphs and searches. A cached one is rebuilt when a public attribute that it uses changes.

    def acoustic_scores(self, batch: Batch) -> Scores:
        """Internal: the acoustic model's state scores for ``batch``."""
        if self.network_model:
            return self.network_model(batch.frames, batch.lengths)
        return EmissionScores(self.emissions, self.transitions(), batch.frames, batch.lengths)

    def compiler(self) -> GraphCompiler:
        """Internal: the compiler of transcripts' graphs."""
        key = self.lexicon, self.units, self.silence_prob, tuple(self.unseen_phones)
        return self._parts.made("compiler", key, lambda: GraphCompiler(*key))

    def word_graphs(self) -> WordGraphs:
        """Internal: the language model's graphs."""
        key = self.compiler(), self.language_model
        return self._parts.made("words", key, lambda: WordGraphs(*key))

    def beam_search(self, fraction: float = 1.0) -> BeamSearch:
        """Internal: the beam search, narrowed to ``fraction`` of its width."""
        unit = max(1.0, self.lm_weight) if self.network_model else self.lm_weight
        default = (_NETWORK_BEAM if self.network_model else _BEAM) * unit
        beam = default if self.beam is None else self.beam
        beam = beam if beam == math.inf else check_number("beam", beam, positive=True)
        size = _MAX_ACTIVE if self.max_active is None else self.max_active
        size = check_count("max_active", size)
        limits.check_limit("max_active", size, limits.ACTIVE_STATES, "Use fewer.")
        pruning = fraction * beam, math.ceil(fraction**3 * size), _LATTICE_BEAM * unit
        return BeamSearch(self.word_graphs(), self._weights(), Pruning(*pruning))

    def chosen_search(self, fraction: float = 1.0) -> Search:
        """Internal: the exact search if it can be used, or :meth:`beam_search` of ``fraction``."""
        if self.beam is None and self.max_active is None and self.word_graphs().is_small():
            return ExactSearch(self.word_graphs(), self._weights())
        return self.beam_search(fraction)

    def _weights(self) -> Weights:
        return Weights(self.lm_weight, self.insertion_penalty)

    @property
    def device(self) -> torch.device:
        module = self.network_model or self.transitions
        return next(itertools.chain(module.parameters(), module.buffers())).device

    @property
    def initialized(self) -> bool:
        """Whether ``fit`` starts from the present parameters. If False, it resets the emissions."""
        return bool(self.network_model) or self.emissions.initialized

    @initialized.setter
    def initialized(self, value: bool) -> None:
        self.emissions.initialized = value

    def constrain(self) -> None:
        if not self.network_model:
            super().constrain()

    # Transcripts, and frames.

    def vocabulary(self) -> set[str]:
        """The words that can be recognised."""
        return set(self.word_graphs().pronunciations())

    def spell(self, grammar: Grammar, weight: float, units: Units | None = None) -> Network:
        """Expand a word ``grammar`` into a network of the states of ``units``, by default the
        model's. ``weight`` multiplies the log probabilities of pronunciations and silences."""
        return self.compiler().expand(grammar, weight, units)

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        if not self.units.garbage:
            self.lexicon.check(words, where)

    def _words(self, label: Any, index: int) -> Words | None:
        words = super()._words(label, index)
        return self.lexicon.match(words) if words and self.units.garbage else words

    def normalize_transcript(self, label: str, *, to_align: bool = False) -> str:
        lenient = (to_align or self.units.garbage) and not self.edit_rules.of_phones
        return " ".join(self.lexicon.match(split_transcript(label))) if lenient else label

    def garbage_words(self, label: str) -> list[str]:
        words = self._words(label, 0) if self.units.garbage else ()
        return [x for x in words or () if x not in self.lexicon.pronunciations]

    def batches(
        self,
        sequences: Sequences,
        labels: Sequence[Any] | None = None,
        *,
        lengths: Lengths = None,
        speakers: Sequence[Any] | None = None,
        **options: Any,
    ) -> Batches:
        """Validate the data, apply any feature transform, and split it into padded batches.

        A large-vocabulary model projects the frames and adapts them to their ``speakers``, by
        ``labels`` or else by a first pass's hypotheses. A hybrid system removes each speaker's
        mean. ``sequences``, ``lengths`` and ``options`` are as for ``SequenceModel.batches``.
        """
        if (transform := self.feature_transform) is None:
            return super().batches(sequences, labels, lengths=lengths, speakers=speakers, **options)
        sequences = self._split(sequences, lengths)
        names = [None] * len(lengths_of(sequences)) if speakers is None else speakers
        options["speakers"] = [i if name is None else f"={name}" for i, name in enumerate(names)]
        if transform.is_applied(sequences):
            return super().batches(sequences, labels, **options)
        batches = super().batches(transform(sequences, options["speakers"]), labels, **options)
        trained = self.initialized
        if not (trained and isinstance(transform, Projection) and transform.speaker_adaptive):
            return batches
        assert isinstance(self.emissions, GaussianMixture)
        first_pass = functools.partial(self._best_states, fraction=_FIRST_PASS)
        return transform.adapted(batches, self.emissions, first_pass, self.units.first_of_speech)

    def prepare(self, sequences: Sequences, lengths: Lengths = None) -> Sequence[Tensor]:
        if (transform := self.feature_transform) is None:
            return super().prepare(sequences, lengths)
        sequences = self._split(sequences, lengths)
        checks: dict[str, Any] = {"n_features": transform.n_inputs, "check": find_non_finite}
        return Batches(sequences, device=self.device, max_frames=1, **checks).packed()

    def adapted_sequences(
        self, sequences: Sequences, speakers: Sequence[Any], labels: Sequence[Any] | None = None
    ) -> Sequences:
        if self.feature_transform is None:
            return sequences
        group = ProcessGroup.current()
        return self.batches(sequences, labels, speakers=speakers, process_group=group).source

    def _encode_text(self, sequences: Sequences) -> Sequences:
        return sequences if self.network_model else super()._encode_text(sequences)

    def _batching(self) -> tuple[int, int | None, Check]:
        network = self.network_model
        own = (network.n_states, None, find_non_finite) if network else super()._batching()
        held = own[0] // (4 * network.subsampling) if network else 0  # It scores all at once.
        return max(held, self.chosen_search().frame_cost(own[0])), own[1], own[2]

    # Searching.

    def best_paths(self, batch: Batch, fraction: float = 1.0) -> list[Hypothesis]:
        """Internal: the best paths of ``batch``, forced if it has transcripts, in the frames of the
        acoustic model. A beam is narrowed to ``fraction`` of its width."""
        scores = self.acoustic_scores(batch)
        if batch.transcripts is None:
            return self.chosen_search(fraction).decode(scores)
        networks = self.compiler().networks(batch.transcripts)
        return self.forced_paths(scores, networks, batch.frames.shape[1])

    def forced_paths(
        self, scores: Scores, networks: Sequence[Network], size: int
    ) -> list[Hypothesis]:
        """Internal: the best path through each network, for a batch of ``size`` frames."""
        cells = size * max(len(network.states) for network in networks)
        exact = cells <= self._exact_alignment_cells
        return (searches.exact_paths if exact else searches.pruned_paths)(scores, networks)

    def _narrowed(self, found: list[Hypothesis]) -> list[Hypothesis]:
        n_frames = self.feature_transform.smeared_frames if self.feature_transform else 0
        return [x._replace(path=x.path and x.path.narrowed(n_frames)) for x in found]

    def in_input_frames(self, found: list[Hypothesis], batch: Batch) -> list[Path | None]:
        """Internal: the paths that were ``found`` for ``batch``, in its frames."""
        step = self.network_model.subsampling if self.network_model else 1
        pairs = zip(found, batch.lengths.tolist(), strict=True)
        return [x.path and x.path.stretched(step, length) for x, length in pairs]

    def _alignments(self, found: list[Hypothesis], batch: Batch) -> list[Alignment | None]:
        return [x and x.alignment() for x in self.in_input_frames(self._narrowed(found), batch)]

    def search(self, batch: Batch) -> Iterable[tuple[Alignment | None, float]]:
        found = self.best_paths(batch)
        return list(zip(self._alignments(found, batch), (x.score for x in found), strict=True))

    @torch.no_grad()
    def best_states(self, batch: Batch) -> Tensor:
        """The emission states ``(B, T)`` of :meth:`search` on ``batch``, or -1 with no path."""
        return to_device(self._best_states(batch), self.device)

    def _best_states(self, batch: Batch, fraction: float = 1.0) -> Tensor:
        paths = self.in_input_frames(self.best_paths(batch, fraction), batch)
        return torch.from_numpy(frame_states(paths, batch.frames.shape[1]))

    @torch.no_grad()
    def n_best(
        self, sequences: Sequences, n: int, lengths: Lengths = None
    ) -> list[list[Transcript]]:
        """Up to ``n`` different transcripts of each sequence, best first, from its lattice.

        ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        search, n = self.beam_search(), check_count("n", n)

        def best(lattice: Lattice | None, length: int) -> list[Transcript]:
            found = search.n_best(lattice, n, self._confidence_scale()) if lattice else []
            return [Transcript(x.text, x.confidence, x.score / length) for x in found]

        return self.batches(sequences, lengths=lengths).each(
            lambda x: map(best, search.lattices(self.acoustic_scores(x)), x.lengths.tolist())
        )

    @torch.no_grad()
    def transcribe(self, sequences: Sequences, lengths: Lengths = None) -> list[list[Word] | None]:
        """Each sequence's words with their frames and confidences, by beam search, or None if it
        is too short. ``sequences`` and ``lengths`` are as for :meth:`predict`."""
        transcribe = functools.partial(self._transcribe, self.beam_search())
        return [x[1] for x in self.batches(sequences, lengths=lengths).each(transcribe)]

    def _confidence_scale(self) -> float:
        return self.confidence_scale or self.path_scale

    def _transcribe(
        self, search: Search, batch: Batch
    ) -> Iterable[tuple[Transcript, list[Word] | None, Lattice | None]]:
        found = search.decode(scores := self.acoustic_scores(batch))
        confidences = search.confidences(scores, self._narrowed(found), self._confidence_scale())
        rows = found, self._alignments(found, batch), confidences, batch.lengths.tolist()
        for best, alignment, (confidence, by_word), length in zip(*rows, strict=True):
            spans = alignment.words if alignment else []
            text = alignment and " ".join(span.label for span in spans)
            words = [Word(*x, y) for x, y in zip(spans, by_word or (), strict=False)]
            transcript = Transcript(text, confidence, best.score / length)
            yield transcript, None if by_word is None else words, best.lattice

    def _decide(self, batch: Batch) -> Iterable[Transcript]:
        return (transcript for transcript, *_ in self._transcribe(self.chosen_search(), batch))

    def recognitions(self, sequences: Sequences) -> list[Recognition]:
        return self._recognitions(sequences, self.chosen_search(), lambda _: None)

    def with_alternatives(
        self, sequences: Sequences, n_best: int, rescored: Sequence[Weights]
    ) -> list[Recognition]:
        """Internal: :meth:`recognitions` by beam search, with N-best lists and rescored texts."""
        search, scale = self.beam_search(), self._confidence_scale()

        def read(lattice: Lattice) -> Alternatives:
            texts = [" ".join(search.words(lattice.rescored(*x))) for x in rescored]
            return Alternatives(search.n_best(lattice, n_best, scale) if n_best else [], texts)

        return self._recognitions(sequences, search, read)

    @torch.no_grad()
    def _recognitions(
        self, sequences: Sequences, search: Search, read: Callable[[Lattice], Alternatives | None]
    ) -> list[Recognition]:
        def recognize(batch: Batch) -> Iterable[Recognition]:
            for (text, confidence, _), words, lattice in self._transcribe(search, batch):
                found = Recognition(text, confidence, "ok", None, words, lattice and read(lattice))
                yield Recognition(None, None, "too_short") if text is None else found

        return self.batches(sequences).each(recognize, "Decoding")

    # Sums over paths, for training.

    def log_prob(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> Tensor:
        """Each sequence's log likelihood given its transcript, ``(B,)``. Differentiable.

        ``labels`` are the transcripts. ``sequences`` and ``lengths`` are as for :meth:`predict`.
        """
        batches = self.batches(sequences, labels, lengths=lengths)
        return batches.map(lambda batch: F.log_likelihood(*self.own_trellis(batch)[0]))

    def own_trellis(self, batch: Batch) -> tuple[Trellis, Networks]:
        """The training graphs of ``batch``: arguments for ``hmmtorch.functional``, and networks.

        Each sequence follows its transcript or, if it has none, a free loop over all the units.
        """
        networks = Networks.of(self.compiler().networks(batch.transcripts or [None]), self.device)
        scores = self.acoustic_scores(batch)
        return networks.trellis(scores.values, scores.log_transitions, scores.lengths), networks

    def path_totals(self, batch: Batch) -> Totals:
        graphs = self.word_graphs(), self._weights(), self.path_scale
        return word_graph_totals(self.acoustic_scores(batch), batch.transcripts or (), *graphs)

    def _expect(self, batch: Batch, best_path: bool) -> tuple[Tensor, Statistics, Statistics]:
        trellis, networks = self.own_trellis(batch)
        expected = F.expectations(*trellis, best_path=best_path, weights=batch.weights)
        occupancy, moves = networks.by_state(expected, batch.lengths, self.emissions.n_states)
        emissions = self.accumulate_all(batch.frames, occupancy, batch.lengths)
        return expected.scores, emissions, Statistics(moves=moves)

    def _update_transitions(self, statistics: Statistics) -> None:
        self.transitions.update(statistics["moves"], _TRANSITION_FLOOR)
