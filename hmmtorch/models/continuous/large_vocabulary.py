"""Continuous speech with cross-word triphones, projected features and speaker adaptation."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Lengths, Sequences, as_frames, lengths_of, split
from hmmtorch.decoding import LanguageModel, Lexicon
from hmmtorch.decoding.trees import TreeUnits
from hmmtorch.decoding.units import GARBAGE
from hmmtorch.distributed import ProcessGroup
from hmmtorch.emissions import GaussianMixture
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.errors import InputError, check_count, check_flag
from hmmtorch.models.alignment import Alignment, Path, frame_states
from hmmtorch.models.continuous.denominator import StateBigram
from hmmtorch.models.continuous.misfit import misfits
from hmmtorch.models.continuous.projection import (
    FrameLabels,
    Projected,
    differences,
    speaker_samples,
    speaker_transforms,
)
from hmmtorch.models.continuous.transcriber import Transcriber
from hmmtorch.progress import track

_SMEARED_FRAMES = 2  # Windows and splicing let speech show in the silence beside it.
_NOISE = 0.45  # Added in MMI, in a Gaussian's standard deviations. Without it, MMI soon overfits.
_FIRST_PASS = 0.7  # Of the beam. The transform needs only most of the phones to be right.
# Each round's frames for a speaker, and its iterations. Unadapted speech is recognised badly,
# so a rough transform comes first.
_ROUNDS, _ROUNDS_WITH_LABELS = [(6_000, 3), (30_000, 3)], [(10_000, 1)]


class LargeVocabularyTranscriber(Transcriber):
    """A ``Transcriber`` for hours of speech and any number of words, and a robust aligner.

    Its phones are cross-word triphones, tied by decision trees. Its frames are spliced, projected
    by LDA and MLLT, and adapted to each speaker. A word outside the lexicon is matched by a garbage
    model, and a transcript's case and punctuation are ignored.

    Args:
        emissions: One phone's diagonal ``GaussianMixture``, over the projected features.
        lexicon, language_model: As for ``Transcriber``.
        n_inputs: The number of features in the frames that it is given.
        splice: How many neighbours on each side are joined to a frame before it is projected.
        speaker_adaptive: Train on each speaker's fMLLR transform of the features, and search in
            two passes. A sequence whose speaker is not known is a speaker by itself.
        context: The decision trees. It is set when a checkpoint is loaded.
        options: The other keyword arguments of ``Transcriber``.

    Example:
        >>> import torch, hmmtorch as ht
        >>> noise = torch.randn(30, 1, generator=torch.Generator().manual_seed(0)) / 10
        >>> a, b = noise + 1, noise - 1  # Synthetic phones.
        >>> lexicon, emissions = ht.Lexicon({"hi": "A", "lo": "B"}), ht.GaussianMixture(3, 1, 2)
        >>> model = ht.LargeVocabularyTranscriber(emissions, lexicon, n_inputs=1, silence_prob=0)
        >>> data = [torch.cat([a, b]), torch.cat([b, a]), a, b]
        >>> _ = ht.fit(model, data, ["Hi, lo!", "lo hi", "hi", "lo"], method="viterbi", max_iter=1)
        >>> model.predict([torch.cat([b, a, b])])
        ['lo hi lo']
    """

    emissions: GaussianMixture
    units: TreeUnits
    projection: Tensor
    _discriminating = False

    def __init__(
        self,
        emissions: GaussianMixture,
        lexicon: Lexicon,
        language_model: LanguageModel | int = 3,
        *,
        n_inputs: int,
        splice: int = 4,
        speaker_adaptive: bool = True,
        context: TreeUnits | None = None,
        **options: Any,
    ) -> None:
        if type(emissions) is not GaussianMixture or emissions.covariance != "diagonal":
            raise InputError(
                'Cross-word triphones need a GaussianMixture with covariance="diagonal", not '
                f"{emissions!r}."
            )
        super().__init__(emissions, lexicon, language_model, context=context or "none", **options)
        if context is None:
            units = TreeUnits([x for x in lexicon.phones if x != GARBAGE], emissions.n_states)
            self.set_units(units, torch.zeros(units.total_states, dtype=torch.int64))
        self.n_inputs = check_count("n_inputs", n_inputs)
        self.splice = check_count("splice", splice, minimum=0)
        self.speaker_adaptive = check_flag("speaker_adaptive", speaker_adaptive)
        size, most = emissions.n_features, n_inputs * (2 * splice + 1)
        # Frames that are already projected, as from ``adapt``, are known by their width.
        if size > most or size == n_inputs:
            raise InputError(
                f"The projected features must number at most the {most} spliced ones, and differ "
                f"from the {n_inputs} of the input, but there are {size}."
            )
        self.register_buffer(
            "projection", differences(n_inputs, splice)[:size].to(emissions.center)
        )

    def settings(self) -> dict[str, Any]:
        own = "n_inputs", "splice", "speaker_adaptive"
        return super().settings() | {name: getattr(self, name) for name in own}

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        pass

    def _words(self, label: Any, index: int) -> tuple[str, ...] | None:
        words = super()._words(label, index)
        return words and self.lexicon.match(words)

    def _respelt(self, label: str, *, to_align: bool = False) -> str:
        return super()._respelt(label, to_align=True)

    def _aligned(self, batch: Batch) -> list[tuple[Path | None, float]]:
        return self._forced(batch)

    def _unknown_words(self, label: str) -> list[str]:
        return [x for x in self._words(label, 0) or () if x not in self.lexicon.pronunciations]

    def _pronunciations(self, word: str) -> list[tuple[str, ...]]:
        return (
            super()._pronunciations(word) if word in self.lexicon.pronunciations else [(GARBAGE,)]
        )

    def _clear_caches(self) -> None:
        super()._clear_caches()
        self._denominator: StateBigram | None = None

    def batches(
        self,
        sequences: Sequences,
        labels: Sequence[Any] | None = None,
        *,
        lengths: Lengths = None,
        speakers: Sequence[Any] | None = None,
        **options: Any,
    ) -> Batches:
        """As for any model, but the frames are projected and adapted to their ``speakers``.

        The transforms are fitted to ``labels`` or, with none, to a first pass's hypotheses.
        ``sequences``, ``lengths`` and ``options`` are as usual.
        """
        sequences = split(sequences, lengths)
        names = [None] * len(lengths_of(sequences)) if speakers is None else speakers
        options["speakers"] = [i if name is None else f"={name}" for i, name in enumerate(names)]
        if as_frames(sequences[0], 0).shape[1] == self.emissions.n_features:
            return super().batches(sequences, labels, **options)
        projected = Projected(sequences, self.projection, self.splice)
        batches = super().batches(projected, labels, **options)
        if not (self.speaker_adaptive and self.initialized):
            return batches
        adapted = batches
        for n_frames, n_iter in _ROUNDS if labels is None else _ROUNDS_WITH_LABELS:
            samples, states = speaker_samples(batches, n_frames), FrameLabels(batches.lengths)
            chosen = adapted.subset(np.concatenate(samples))
            for batch in track(chosen, "Adapting: first pass", show=len(chosen) > 1):
                paths = (path for path, _ in self._paths(batch, _FIRST_PASS))
                rows = (x and x.per_frame(self._speech(x.states)) for x in paths)
                states.write(batch.indices, rows)
            data = batches, samples, states.written, states.read
            transforms = speaker_transforms(self.emissions, *data, len(chosen) > 1, n_iter)
            adapted = batches.with_sequences(projected.with_transforms(transforms))
        return adapted

    def prepare(self, sequences: Sequences, lengths: Lengths = None) -> Sequence[Tensor]:
        options: Any = {"device": self.device, "max_frames": 1, "check": find_non_finite}
        return Batches(split(sequences, lengths), n_features=self.n_inputs, **options).packed()

    def _speech(self, states: Any) -> Any:
        """-1 for the states of silence and garbage, which say little about a speaker."""
        return np.where(states > self.units.garbage[-1], states, -1)

    def _for_speakers(
        self, sequences: Sequences, speakers: Sequence[Any], labels: Sequence[Any] | None = None
    ) -> Sequences:
        team = ProcessGroup.current()
        return self.batches(sequences, labels, speakers=speakers, team=team).source

    @torch.no_grad()
    def _judged_alignments(
        self, sequences: Sequences, labels: Sequence[Any]
    ) -> list[tuple[Alignment | None, float | None]]:
        def judge(batch: Batch) -> Iterator[tuple[Alignment | None, float | None]]:
            paths = [path for path, _ in self._forced(batch)]
            fits = misfits(self.emissions, batch.frames, paths, self.units.garbage)
            return zip((path and self._spans(path) for path in paths), fits, strict=True)

        return self.batches(sequences, labels).each(judge, "Aligning")

    def _spans(self, path: Path) -> Alignment:
        return path.narrowed(_SMEARED_FRAMES).alignment()

    def _noisy(self, batch: Batch) -> Batch:
        """Evaluation has noise too, so that its losses are comparable, but always the same."""
        generator = None if self.training else torch.Generator(self.device).manual_seed(0)
        variances = (self.emissions.covariances * self.emissions.weights[..., None]).detach()
        noise = torch.empty_like(batch.frames).normal_(0, _NOISE, generator=generator)
        return batch._replace(
            frames=batch.frames + noise * variances.sum(1).mean(0).sqrt().to(noise)
        )

    def _numerator_denominator(self, batch: Batch) -> tuple[Tensor, Tensor]:
        noisy, bigram = self._noisy(batch) if self._discriminating else batch, self._denominator
        if bigram is None:
            return super()._numerator_denominator(noisy)
        paths = [path for path, _ in self._forced(batch)]
        moves = self._scale * self.transitions().flatten()
        scores = self._scaled(self.emissions(noisy.frames))
        scores = bigram.boosted(scores, frame_states(paths, scores.shape[1]))
        numerator = bigram.along(scores, moves, batch.lengths, [x and x.states for x in paths])
        return numerator, bigram.total(scores, moves, batch.lengths)
