"""Aligning recordings of any length, whose transcripts may have passages missing or added."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.decoding.networks import Network
from hmmtorch.decoding.ngrams import Array
from hmmtorch.decoding.search import Scores
from hmmtorch.decoding.tokens import TextToken
from hmmtorch.decoding.units import GARBAGE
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
_EXACT_CELLS = 1 << 30
_BETTER = 0.7  # Fillers must bring the misfit below 1, or below this fraction of what it was.


class Recording(NamedTuple):
    """A front end's ``frames``, and which of them are digital silence, ``(T,)``."""

    frames: Tensor
    silent: Array
    tokens: Sequence[TextToken]
    speaker: Any


class Timing(NamedTuple):
    """A recording's alignment, with measures of how well it fits.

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
    states = np.concatenate([x.path.states for x in timings])
    fits = np.concatenate([x.fits for x in timings])
    path = Path([x for y in timings for x in y.path.nodes], states, np.concatenate(bounds))
    words = [
        word._replace(token=word.token + start.token * (word.token >= 0))
        for start, timing in pairs
        for word in timing.words
    ]
    worst = max((x.misfit for x in timings if x.misfit is not None), default=None)
    return Timing(path, words, fits, worst)


def _is_better(timing: Timing, plain: Timing | None, piece: _Piece) -> bool:
    """Whether fillers have found a mismatch. In noise, or under a transcript that is all wrong,
    they only take the place of the words that fit worst."""
    if not plain and (piece.doubtful or piece.start.frame):
        return True
    n_found, n_tokens = len({x.token for x in timing.words} - {-1}), len(piece.recording.tokens)
    frames = Counter[bool]()
    for node, size in zip(timing.path.nodes, np.diff(timing.path.bounds), strict=True):
        frames[node.phone == GARBAGE] += size * bool(node.phone)
    fits = not plain or (timing.misfit or 0) < max(1, _BETTER * (plain.misfit or 0))
    few = sum(x.token < 0 for x in timing.words) <= 2 and 2 * n_found >= n_tokens
    return fits and (few or frames[False] > frames[True])


def _best_path_with_fillers(scores: Scores, network: Network) -> searches.Hypothesis:
    """The best path through a network with fillers. Some path always reaches the end, so a beam
    that lost the best one would never be widened."""
    if int(scores.lengths) * len(network.states) <= _EXACT_CELLS:
        return searches.exact_paths(scores, [network])[0]
    return searches.pruned_paths(scores, [network], searches.ALIGNMENT_PRUNING[1:])[0]


class Aligner:
    """A forced aligner. ``model`` must have a front end, and tokens come from ``vocabulary``."""

    def __init__(self, model: Transcriber, vocabulary: Vocabulary) -> None:
        self._model, self._vocabulary = model, vocabulary
        self._step = model.network_model.subsampling if model.network_model else 1

    def _parts(self, recording: Recording, cuts: Sequence[anchors.Cut]) -> list[_Piece]:
        assert self._model.front_end is not None
        bounds, silent = [cut.frame for cut in cuts], recording.silent
        parts = self._model.front_end.parts_of(recording.frames, bounds, silent)
        pieces = []
        for frames, (start, end) in zip(parts, itertools.pairwise(cuts), strict=True):
            tokens = recording.tokens[start.token : end.token]
            part = Recording(frames, silent[start.frame : end.frame], tokens, recording.speaker)
            pieces.append(_Piece(part, start, end.doubtful))
        return pieces

    def _batches(self, pieces: Sequence[_Piece]) -> Batches:
        """Batches of ``pieces`` after the model's feature transform, but before any fMLLR."""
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
        """The mask of digital silence, ``(B, T)``."""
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
        if not fillers:
            found = model.forced_paths(scores, networks, batch.frames.shape[1])
        else:
            found = [_best_path_with_fillers(scores.of([i]), x) for i, x in enumerate(networks)]
        return scores, [x.path for x in found]

    def _misfits(
        self, batch: Batch, paths: list[Path | None], graphs: list[TranscriptGraph], silent: Array
    ) -> Sequence[float | None]:
        """Each path's misfit. It omits fillers, and guessed words if under half of the speech."""
        model = self._model
        if model.network_model or not model.units.garbage:
            return [None] * len(paths)
        states = frame_states(paths, batch.frames.shape[1])
        ignored = silent & (states < len(model.units.silence))
        for row, (path, (_, words)) in enumerate(zip(paths, graphs, strict=True)):
            fillers = {key for key, said in words.items() if said.token < 0}
            guessed = {key for key, said in words.items() if said.word in self._vocabulary.guesses}
            if path and (fillers or guessed):
                filled = path.per_frame([node.word in fillers for node in path.nodes])
                own = path.per_frame([node.word in guessed for node in path.nodes])
                states[row, : len(own)][filled] = -1
                n_spoken = (states[row] >= len(model.units.silence)).sum()
                ignored[row, : len(own)] |= own & (2 * own.sum() < n_spoken)
        return [*misfits(model.emissions, batch.frames, states, ignored, model.units.garbage)]

    def _timings(
        self, batch: Batch, graphs: list[TranscriptGraph], silent: Array, fillers: bool
    ) -> Iterator[Timing | None]:
        model, (scores, paths) = self._model, self._search(batch, graphs, silent, fillers)
        measures = measured(scores, paths, model.lm_weight)
        poorness = self._misfits(batch, paths, graphs, silent)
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
            tokens, cached = pieces[index].recording.tokens, kept.pop(index, None)
            return cached or transcript_graph(model, self._vocabulary, tokens, fillers=fillers)

        def first_pass(batch: Batch) -> Tensor:
            # A doubtful piece is aligned with no words, so it says nothing of its speaker.
            empty = transcript_graph(model, self._vocabulary, [], fillers=False)
            kept.update({x: graph(x) for x in batch.indices.tolist() if not pieces[x].doubtful})
            graphs = [kept.get(x, empty) for x in batch.indices.tolist()]
            paths = self._search(batch, graphs, self._silent(batch, pieces), False)[1]
            return torch.from_numpy(frame_states(paths, batch.frames.shape[1]))

        def run(indices: Sequence[int], fillers: bool, title: str) -> dict[int, Timing | None]:
            def align(batch: Batch) -> Iterator[Timing | None]:
                graphs = [graph(x, fillers) for x in batch.indices.tolist()]
                return self._timings(batch, graphs, self._silent(batch, pieces), fillers)

            found = batches.subset(np.array(indices)).each(align, title) if indices else []
            return dict(zip(indices, found, strict=True))

        transform: Any = model.feature_transform
        if isinstance(transform, Projection) and transform.speaker_adaptive:
            mixture: Any = model.emissions
            batches = transform.adapted(batches, mixture, first_pass, model.units.first_of_speech)
        found = dict.fromkeys(range(len(pieces)), None)
        found |= run([x for x in found if not pieces[x].doubtful], False, "Aligning")
        poor = [i for i, x in found.items() if not x or (x.misfit or 0) > 1]
        retried = run(poor, True, "Aligning around mismatches") if model.units.garbage else {}
        for index, timing in retried.items():
            if timing and _is_better(timing, before := found[index], pieces[index]):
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
