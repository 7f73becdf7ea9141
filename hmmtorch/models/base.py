"""The base classes of the models, which define the interface that trainers use."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches, Check
from hmmtorch.batching.columns import by_name
from hmmtorch.batching.names import encoded, has_text
from hmmtorch.batching.sequences import Lengths, Sequences, split
from hmmtorch.component import Component
from hmmtorch.decoding import EditRules
from hmmtorch.decoding.lattices import Alternatives
from hmmtorch.devices import wide
from hmmtorch.emissions import Emission, Statistics
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.emissions.tying import pool_statistics, tie_parameters
from hmmtorch.errors import InputError
from hmmtorch.features import FrontEnd
from hmmtorch.functional.expansion import by_state
from hmmtorch.functional.graphs import Trellis
from hmmtorch.kernels import fused
from hmmtorch.kernels.inputs import MixtureInputs
from hmmtorch.models.alignment import Alignment, Word
from hmmtorch.models.transitions import Transitions

# State scores per batch. On a CPU they should fit in cache; a GPU needs more to stay busy.
_SCORES_PER_BATCH = {"cpu": 1 << 21}
_SCORES_PER_GPU_BATCH = 1 << 25


class SequenceModel(Component):
    """The base class of every model. With its own ``Trainer``, a subclass works with ``fit``.

    A subclass must define ``initialized``, and :meth:`encode_labels` if it takes labels. Its
    methods get their data from :meth:`batches`.
    """

    # Internal: the column names of the training "sequences" and "inputs", if they had any.
    column_names: Mapping[str, list[str]] = MappingProxyType({})

    @property
    def device(self) -> torch.device:
        """The device of the parameters."""
        return next(self.parameters()).device

    @property
    def initialized(self) -> bool:
        """Whether the parameters have been set, so that ``fit`` starts from them."""
        raise NotImplementedError

    def batches(
        self,
        sequences: Sequences,
        labels: Sequence[Any] | None = None,
        *,
        lengths: Lengths = None,
        **options: Any,
    ) -> Batches:
        """Validate the data and split it into padded batches on this model's device.

        Args:
            sequences, lengths: As for :meth:`prepare`.
            labels: One per sequence, or None.
            options: The keyword arguments of ``Batches``, from ``process_group`` onwards.
        """
        budget = _SCORES_PER_BATCH.get(self.device.type, _SCORES_PER_GPU_BATCH)
        n_scores, n_features, check = self._batching()
        return Batches(
            self._encode_text(self._split(sequences, lengths)),
            self.encode_labels(labels),
            device=self.device,
            max_frames=max(1, budget // max(64, n_scores)),
            n_features=n_features,
            check=check,
            **options,
        )

    def prepare(self, sequences: Sequences, lengths: Lengths = None) -> Sequence[Tensor]:
        """Validate sequences and keep them on this model's device, to score or train on often.

        The result can replace a list of sequences anywhere, and a GPU batches it with no upload.

        Args:
            sequences: A list of ``(T, D)`` arrays or tensors, or one ``(B, T, D)`` array.
            lengths: Each sequence's number of frames, if ``sequences`` is one array, either
                concatenated as ``(frames, D)`` or padded as ``(B, T, D)``.
        """
        return self.batches(sequences, lengths=lengths).packed()

    def _split(self, sequences: Sequences, lengths: Lengths) -> Sequences:
        return split(by_name(sequences, self.column_names.get("sequences"), "sequences"), lengths)

    def _encode_text(self, sequences: Sequences) -> Sequences:
        """``sequences`` with any strings as numbers, for a model that has symbols."""
        return sequences

    def constrain(self) -> None:
        """Re-apply parameter constraints, such as variance floors, after a gradient step."""

    def set_acoustic_scale(
        self, scale: float | None = None, *, per_frame: bool | None = None
    ) -> None:
        """Set the acoustic scale, which sharpens or flattens posteriors but changes no decision.

        Args:
            scale: Multiplies the hypotheses' log scores. With None, an isolated-word model uses
                0.3, and a continuous-speech model keeps its own. Training objectives set it.
            per_frame: Also divide each score by its sequence's length. It is only for isolated
                words, where None means True.
        """
        if scale is not None or per_frame is not None:
            name = type(self).__name__
            raise InputError(f"{name} has no acoustic scale. Leave it and per_frame unset.")

    def _batching(self) -> tuple[int, int | None, Check]:
        """The number of scores per frame, the number of features, and the check on frames."""
        return 1, getattr(self, "n_features", None), find_non_finite

    def encode_labels(self, labels: Sequence[Any] | None) -> list[int] | None:
        """The column of each of ``labels`` in the hypothesis scores, or None for no labels."""
        if labels is not None:
            raise InputError(
                "An HMM takes no labels. For a model of each label, use Recognizer. If these are "
                "the sequences' lengths, pass them as lengths=."
            )
        return None


class Recognition(NamedTuple):
    """What was recognised in a sequence, as in a row of predictions.csv."""

    predicted: str | None
    confidence: float | None
    status: str = "ok"
    support: float | None = None
    words: list[Word] | None = None
    alternatives: Alternatives | None = None


class Decoder(SequenceModel):
    """The base of isolated-word and continuous-speech recognisers, as the commands use them.

    Attributes:
        continuous: Whether a label is a transcript rather than one word of a vocabulary.
        edit_rules: How errors in transcripts are counted. None for isolated words.
    """

    continuous: ClassVar[bool]
    front_end: FrontEnd | None
    edit_rules: EditRules | None

    def hypothesis_scores(self, batch: Batch) -> Tensor:
        """The scaled joint log probability of each hypothesis, ``(B, hypotheses)``.

        The ``targets`` of ``batch`` are the columns of the correct hypotheses.
        """
        raise NotImplementedError

    def contest(self, batch: Batch) -> Tensor:
        """An alias of :meth:`hypothesis_scores`, which scores the hypotheses of ``batch``."""
        return self.hypothesis_scores(batch)

    def align(
        self, sequences: Sequences, labels: Sequence[Any], *, lengths: Lengths = None
    ) -> list[Alignment | None]:
        """Forced alignment: each sequence's word, phone and state spans, or None if no path fits.

        Args:
            sequences, lengths: As for :meth:`prepare`.
            labels: Each sequence's word or transcript.
        """
        raise InputError(f"A {type(self).__name__} has no states to align. Use an HMM recognizer.")

    def recognitions(self, sequences: Sequences) -> list[Recognition]:
        """Internal: what is recognised in each of ``sequences``, for the commands."""
        raise NotImplementedError

    def adapted_sequences(
        self, sequences: Sequences, speakers: Sequence[Any], labels: Sequence[Any] | None = None
    ) -> Sequences:
        """Internal: ``sequences`` adapted to their ``speakers``, if the model was trained with
        speaker adaptation or normalisation. With ``labels``, any adaptation is supervised."""
        return sequences

    def normalize_transcript(self, label: str, *, to_align: bool = False) -> str:
        """Internal: ``label`` in the lexicon's case and punctuation, if the model ignores both or
        ``to_align`` is True. Otherwise, and for a transcript of phones, ``label`` unchanged."""
        return label

    def garbage_words(self, label: str) -> list[str]:
        """Internal: the words of ``label`` that are matched by a garbage model."""
        return []

    def check_label(self, label: str, where: str) -> None:
        """Internal: raise ``InputError`` if the model cannot output ``label``, from ``where``."""
        raise NotImplementedError


class Estimable(SequenceModel):
    """Emissions and a state graph, which EM trains by ``accumulate`` and ``update``."""

    emissions: Emission
    missing: str = "error"

    @property
    def initialized(self) -> bool:
        """Whether ``fit`` starts from the present parameters. If False, it resets the emissions."""
        return self.emissions.initialized

    @initialized.setter
    def initialized(self, value: bool) -> None:
        self.emissions.initialized = value

    def constrain(self) -> None:
        self.emissions.constrain()
        self.share_silence(mean=True)

    def share_silence(self, *, mean: bool = False) -> None:
        """Tie any shared silence states: to their average if ``mean``, or else to the first."""

    def pooled(self, statistics: Statistics) -> Statistics:
        """The emission ``statistics``, pooled over any shared silence states."""
        return statistics

    def update_emissions(self, statistics: Statistics) -> None:
        """The M-step of the emissions alone, from their sufficient ``statistics``."""
        self.emissions.update(self.pooled(statistics))

    @torch.no_grad()
    def accumulate(self, batch: Batch, *, best_path: bool = False) -> Statistics:
        """The E-step on one ``batch``. Sequences with no valid path are skipped and counted.

        With ``best_path``, only the Viterbi path contributes to the statistics.
        """
        scores, emissions, transitions = self._expect(batch, best_path)
        used = scores != -torch.inf
        skipped = batch.weighted(~used).bool()
        return Statistics(
            emissions=emissions,
            transitions=transitions,
            log_likelihood=batch.weighted(scores.masked_fill(~used, 0.0)).sum(),
            n_frames=wide(batch.weighted(batch.lengths * used).sum()),
            n_skipped=wide(skipped.sum()),
        )

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """The M-step, from the ``statistics`` of :meth:`accumulate` summed over batches."""
        self.update_emissions(statistics["emissions"])
        self._update_transitions(statistics["transitions"])
        self.initialized = True

    def _expect(self, batch: Batch, best_path: bool) -> tuple[Tensor, Statistics, Statistics]:
        """Log likelihoods, and the statistics of the emissions and of the transitions."""
        raise NotImplementedError

    def _update_transitions(self, statistics: Statistics) -> None:
        raise NotImplementedError

    def _batching(self) -> tuple[int, int | None, Check]:
        return self.emissions.total_states, self.emissions.n_features, self._find_faults

    def _encode_text(self, sequences: Sequences) -> Sequences:
        if not has_text(sequences):
            return sequences
        return encoded(sequences, self.emissions.encode_text, self.emissions.n_features)

    def _find_faults(self, frames: Tensor) -> tuple[Tensor, str] | None:
        if self.missing == "error":
            return self.emissions.find_faults(frames)
        # Either 0 or 1 is valid for any emission.
        find, known = self.emissions.find_faults, ~frames.isnan()
        return find(frames.where(known, 0)) and find(frames.where(known, 1))

    def _only_known(self, scores: Tensor, batch: Batch) -> Tensor:
        """``scores`` ``(B, T, S)``, with ``-inf`` for all but a frame's known state, if any."""
        if batch.states is None:
            return scores
        known, states = batch.states[..., None], torch.arange(scores.shape[2], device=scores.device)
        return scores.masked_fill((known >= 0) & (known != states), -torch.inf)

    def _has_missing(self, frames: Tensor) -> bool:
        return self.missing != "error" and bool(frames.isnan().any())

    def emit(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The emission log likelihoods ``(B, T, states)`` of ``frames`` ``(B, T, D)``.

        With ``missing="marginalize"``, NaN features are integrated out. ``lengths`` ``(B,)`` are
        for any network that must not see the padding.
        """
        emissions = self.emissions.with_lengths(lengths)
        return emissions.score_observed(frames) if self._has_missing(frames) else emissions(frames)

    def accumulate_all(
        self, frames: Tensor, occupancy: Tensor, lengths: Tensor | None = None
    ) -> Statistics:
        """The emission statistics of ``frames``, given every state's ``occupancy``.

        The shapes, and ``lengths``, are those of the inputs and the result of :meth:`emit`.
        """
        emissions = self.emissions.with_lengths(lengths)
        if self.missing == "error":
            return emissions.accumulate(frames, occupancy)
        return emissions.accumulate_observed(frames, occupancy)


class HMMStack(Estimable):
    """Emissions and transitions for one or more stacked HMMs."""

    transitions: Transitions
    models_per_word: int = 1

    @property
    def device(self) -> torch.device:
        return self.transitions.final.device

    def share_silence(self, *, mean: bool = False) -> None:
        if self.transitions.silence:
            tie_parameters(self.emissions, self.transitions.silence_mask(), mean=mean)

    def pooled(self, statistics: Statistics) -> Statistics:
        if not self.transitions.silence:
            return statistics
        return pool_statistics(self.emissions, statistics, self.transitions.silence_mask())

    def state_scores(self, frames: Tensor, lengths: Tensor | None = None) -> Tensor:
        """:meth:`emit` of ``frames`` and ``lengths``, as ``(B, T, models, S)``."""
        return self.emit(frames, lengths).unflatten(-1, (self.emissions.n_models, -1))

    def _log_likelihoods(self, frames: Tensor, lengths: Tensor | None) -> Tensor:
        """Each sequence's log likelihood under each stacked model, ``(B, models)``."""
        log_trans, log_start, log_end = graph = self.transitions()
        emissions = self.emissions
        if isinstance(log_trans, F.Band) and fused.pays(frames, lengths, emissions.total_states):
            mixtures = None if self._has_missing(frames) else emissions.diagonal_mixtures(frames)
            if mixtures is not None and not mixtures[0].requires_grad:
                rest = log_trans.log_trans, log_start, log_end, cast(Tensor, lengths)
                return fused.log_likelihood(MixtureInputs(*mixtures), *rest)
        return F.log_likelihood(self.state_scores(frames, lengths), *graph, lengths=lengths)

    def own_trellis(self, batch: Batch) -> Trellis:
        """Arguments for ``hmmtorch.functional``, with each sequence in ``batch`` on its own HMM."""
        if batch.models is None:
            scores = self.emit(batch.frames, batch.lengths)
        elif self._has_missing(batch.frames):
            rows = torch.arange(len(batch.models), device=self.device)
            scores = self.state_scores(batch.frames, batch.lengths)[rows, :, batch.models]
        else:
            emissions = self.emissions.with_lengths(batch.lengths)
            scores = emissions.score_own(batch.frames, batch.models)
        scores = self._only_known(scores, batch)
        trellis = self.transitions.trellis(scores, batch.inputs, batch.models)
        return trellis._replace(lengths=batch.lengths)

    def accumulate_emissions(self, batch: Batch, occupancy: Tensor) -> Statistics:
        """Emission statistics of ``batch``, from ``occupancy`` ``(B, T, S)`` in its own HMMs."""
        if batch.models is not None and self.missing == "error":
            emissions = self.emissions.with_lengths(batch.lengths)
            return emissions.accumulate_own(batch.frames, occupancy, batch.models)
        if batch.models is not None:
            occupancy = self.emissions.spread(occupancy, batch.models)
        return self.accumulate_all(batch.frames, occupancy, batch.lengths)

    def _expectations(self, batch: Batch, best_path: bool) -> F.Expectations:
        return F.expectations(*self.own_trellis(batch), best_path=best_path, weights=batch.weights)

    def _expect(self, batch: Batch, best_path: bool) -> tuple[Tensor, Statistics, Statistics]:
        expected = self._expectations(batch, best_path)
        occupancy = by_state(expected.occupancy, self.emissions.n_states)
        emissions = self.accumulate_emissions(batch, occupancy)
        return expected.scores, emissions, self.transitions.accumulate(expected, batch)

    def _update_transitions(self, statistics: Statistics) -> None:
        self.transitions.update(statistics)

    @torch.no_grad()
    def draw(
        self,
        models: Tensor,
        lengths: Tensor,
        generator: torch.Generator | None,
        inputs: Tensor | None = None,
    ) -> tuple[Batch, Tensor]:
        """Sample a batch of sequences, and their state paths ``(B, T)``.

        Args:
            models: The index of the stacked HMM that generates each sequence, ``(B,)``.
            lengths: Each sequence's number of frames, ``(B,)``.
            generator: The source of random numbers, or None for torch's global one.
            inputs: ``(B, T, n_inputs)``, for a model that takes them.
        """
        emissions = self.emissions
        paths = self.transitions.sample(models, lengths, inputs, generator)
        blank = torch.zeros((), device=self.device).expand(*paths.shape, emissions.n_features or 0)
        if inputs is not None:
            blank = torch.cat([blank, inputs], 2)
        states = paths.clamp(min=0) + emissions.n_states * models[:, None]
        frames = emissions.sample_last(blank, states, generator)
        return Batch(frames, lengths, None, np.arange(len(models)), models=models), paths
