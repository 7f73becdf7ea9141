"""Aligning recordings of any length, whose transcripts may have passages missing or added."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.tokens import Token
from hmmtorch.devices import to_device
from hmmtorch.models.aligning import anchors
from hmmtorch.models.aligning.graphs import Said, TranscriptGraph, transcript_graph
from hmmtorch.models.aligning.misfit import misfits
from hmmtorch.models.aligning.scores import AlignmentScores, measured
from hmmtorch.models.aligning.vocabulary import Vocabulary
from hmmtorch.models.alignment import Path, frame_states
from hmmtorch.models.continuous import searches
from hmmtorch.models.continuous.projection import Projection
from hmmtorch.models.continuous.transcriber import Transcriber

_LONG, _WINDOW = 6000, 2000  # Frames. A longer recording is first recognised, a window at a time.
_FEWEST_FOUND = 2  # Tokens. With fewer, fillers have only shown that the whole transcript is wrong.


class Recording(NamedTuple):
    """A front end's ``frames``, and which of them are digital silence, ``(T,)``."""

    frames: Tensor
    silent: Array
    tokens: Sequence[Token]
    speaker: Any


class Timing(NamedTuple):
    """An alignment.

    Attributes:
        path: Its bounds are in fractions of frames, and its nodes' words are keys.
        words: What was said, each time that the path starts a word.
        fits: As in ``Measures``.
        misfit: As from ``misfits``, if the model has one.
    """

    path: Path
    words: list[Said]
    fits: Array
    misfit: float | None


class _Piece(NamedTuple):
    """A part of a recording, from ``start``. Fillers are tried first if it is ``doubtful``."""

    recording: Recording
    start: anchors.Cut
    doubtful: bool = False


def _joined(pieces: Sequence[_Piece], timings: Sequence[Timing]) -> Timing:
    pairs = [(x.start, y) for x, y in zip(pieces, timings, strict=True)]
    bounds = [y.path.bounds[: None if y is timings[-1] else -1] + x.frame for x, y in pairs]
    states, fits = map(
        np.concatenate, zip(*((x.path.states, x.fits) for x in timings), strict=True)
    )
    path = Path([x for y in timings for x in y.path.nodes], states, np.concatenate(bounds))
    words = [
        z._replace(token=z.token + x.token * (z.token >= 0)) for x, y in pairs for z in y.words
    ]
    worst = max((x.misfit for x in timings if x.misfit is not None), default=None)
    return Timing(path, words, fits, worst)


class Aligner:
    """Aligns by ``model``, which has a front end. The tokens are those of ``vocabulary``."""

    def __init__(self, model: Transcriber, vocabulary: Vocabulary) -> None:
        self._model, self._vocabulary = model, vocabulary
        self._step = model.network_model.subsampling if model.network_model else 1

    def _parts(self, recording: Recording, cuts: Sequence[anchors.Cut]) -> list[_Piece]:
        assert self._model.front_end is not None
        bounds, silent = [cut.frame for cut in cuts], recording.silent
        parts = self._model.front_end.parts_of(recording.frames, bounds, silent)
        own = (
            Recording(x, silent[a.frame : b.frame], recording.tokens[a.token : b.token], None)
            for x, (a, b) in zip(parts, itertools.pairwise(cuts), strict=True)
        )
        rows = zip(own, cuts, cuts[1:], strict=False)
        return [_Piece(x._replace(speaker=recording.speaker), a, b.doubtful) for x, a, b in rows]

    def _batches(self, pieces: Sequence[_Piece]) -> Batches:
        """Transformed, but not adapted by fMLLR."""
        frames, _, _, speakers = zip(*(piece.recording for piece in pieces), strict=True)
        transform = self._model.feature_transform
        sequences: Any = transform(list(frames), speakers) if transform else list(frames)
        return self._model.batches(sequences, [()] * len(pieces), speakers=speakers)

    def _pieces(self, recording: Recording) -> list[_Piece]:
        end = anchors.Cut(size := len(recording.frames), len(recording.tokens))
        if size <= _LONG or not self._model.units.garbage:
            return self._parts(recording, [anchors.Cut(0, 0), end])
        firsts = np.linspace(0, size, 2 + size // _WINDOW).astype(int).tolist()
        windows = self._parts(recording, [anchors.Cut(x, 0) for x in firsts])
        written, listen = anchors.recognizer(self._model, self._vocabulary, recording.tokens)
        found = self._batches(windows).each(listen, "Finding the transcript's words")
        heard = [
            x._replace(start=x.start + first, end=x.end + first)
            for first, words in zip(firsts, found, strict=False)
            for x in words
        ]
        return self._parts(recording, anchors.cuts(heard, written, end))

    def _silent(self, batch: Batch, pieces: Sequence[_Piece]) -> Array:
        """``(B, T)``."""
        mask = np.zeros(batch.frames.shape[:2], bool)
        for row, index in zip(mask, batch.indices, strict=True):
            own = pieces[index].recording.silent
            row[: len(own)] = own
        return mask

    def _search(
        self, batch: Batch, graphs: Sequence[TranscriptGraph], silent: Array, fillers: bool
    ) -> tuple[AlignmentScores, list[Path | None]]:
        model, own, mask = self._model, self._model.acoustic_scores(batch), None
        if silent.any():
            size = own.values.shape[1] if model.network_model else silent.shape[1]
            times = (self._step * np.arange(size)).clip(max=silent.shape[1] - 1)
            mask = to_device(torch.from_numpy(silent[:, times]), model.device)
        scores = AlignmentScores(own, model.units, mask, fillers)
        networks = [graph.network for graph in graphs]
        if fillers:  # Some path always reaches the end, so a narrow beam would never be widened.
            found = searches.pruned_paths(scores, networks, searches.ALIGNMENT_PRUNING[1:])
        else:
            found = model.forced_paths(scores, networks, batch.frames.shape[1])
        return scores, [x.path for x in found]

    def _timings(
        self, batch: Batch, graphs: Sequence[TranscriptGraph], silent: Array, fillers: bool
    ) -> Iterator[Timing | None]:
        model, (scores, paths) = self._model, self._search(batch, graphs, silent, fillers)
        measures = measured(scores, paths, model.lm_weight)
        poorness: Sequence[float | None] = [None] * len(paths)
        if model.units.garbage and not model.network_model:
            ignored = silent.copy()  # So are guessed words, unless they are most of the speech.
            for row, path, graph in zip(ignored, paths, graphs, strict=True):
                if path and (guesses := self._vocabulary.guesses):
                    keys = {x for x, said in graph.words.items() if said.word in guesses}
                    own = path.per_frame([node.word in keys for node in path.nodes])
                    speech = np.diff(path.bounds)[path.states >= len(model.units.silence)].sum()
                    row[: len(own)] |= own & (2 * own.sum() < speech)
            states = frame_states(paths, batch.frames.shape[1])
            poorness = [
                *misfits(model.emissions, batch.frames, states, ignored, model.units.garbage)
            ]
        smeared = model.feature_transform.smeared_frames if model.feature_transform else 0
        rows = zip(paths, graphs, measures, poorness, batch.lengths.tolist(), strict=True)
        for path, graph, measure, misfit, length in rows:
            if path and measure:
                timed = path._replace(bounds=measure.bounds).narrowed(smeared)
                words = [graph.words[key] for key in path.words()]
                yield Timing(timed.stretched(self._step, length), words, measure.fits, misfit)
            else:
                yield None

    def _aligned(self, pieces: Sequence[_Piece]) -> list[Timing | None]:
        model, batches, kept = self._model, self._batches(pieces), dict[int, TranscriptGraph]()

        def graph(index: int, fillers: bool = False) -> TranscriptGraph:
            tokens = pieces[index].recording.tokens
            return kept.pop(index, None) or transcript_graph(
                model, self._vocabulary, tokens, fillers=fillers
            )

        def first_pass(batch: Batch) -> Tensor:
            # A doubtful piece is aligned with no words, so it says nothing of its speaker.
            empty = transcript_graph(model, self._vocabulary, [], fillers=False)
            kept.update({x: graph(x) for x in batch.indices.tolist() if not pieces[x].doubtful})
            graphs = [kept.get(x, empty) for x in batch.indices.tolist()]
            paths = self._search(batch, graphs, self._silent(batch, pieces), False)[1]
            return torch.from_numpy(frame_states(paths, batch.frames.shape[1]))

        def run(
            indices: Sequence[int], fillers: bool, title: str
        ) -> Iterator[tuple[int, Timing | None]]:
            def align(batch: Batch) -> Iterator[Timing | None]:
                graphs = [graph(x, fillers) for x in batch.indices.tolist()]
                return self._timings(batch, graphs, self._silent(batch, pieces), fillers)

            found = batches.subset(np.array(indices)).each(align, title) if indices else []
            return zip(indices, found, strict=True)

        transform: Any = model.feature_transform
        if isinstance(transform, Projection) and transform.speaker_adaptive:
            mixture: Any = model.emissions
            batches = transform.adapted(batches, mixture, first_pass, model.units.first_of_speech)
        found = dict.fromkeys(range(len(pieces)), None)
        found |= run([x for x in found if not pieces[x].doubtful], False, "Aligning")
        poor = [
            i for i, x in found.items() if model.units.garbage and (not x or (x.misfit or 0) > 1)
        ]
        for index, timing in run(poor, True, "Aligning around mismatches"):
            piece, before = pieces[index], found[index]
            n_found = len({x.token for x in timing.words} - {-1}) if timing else 0
            enough = n_found >= max(1, min(_FEWEST_FOUND, len(piece.recording.tokens)))
            if timing and (enough or piece.doubtful or piece.start.frame):
                found[index] = timing._replace(misfit=(before or timing).misfit)
        return list(found.values())

    @torch.no_grad()
    def align(self, recordings: Sequence[Recording]) -> list[Timing | None]:
        """Each recording's alignment, or None if it has none."""
        pieces = [*map(self._pieces, recordings)]
        found = iter(self._aligned([*itertools.chain(*pieces)]))
        timings = ([*itertools.islice(found, len(own))] for own in pieces)
        pairs = zip(pieces, timings, strict=True)
        return [_joined(x, [*filter(None, y)]) if all(y) else None for x, y in pairs]
