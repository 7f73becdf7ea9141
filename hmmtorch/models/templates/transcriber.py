"""A phone recogniser whose states are diphone templates (Ghitza and Sondhi)."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Check, Words
from hmmtorch.batching.spans import Span
from hmmtorch.decoding import EditRules
from hmmtorch.decoding.edits import check_words
from hmmtorch.devices import at_least_float32
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.emissions.template_states import TemplateStates
from hmmtorch.errors import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_indices,
    check_number,
)
from hmmtorch.features import FrontEnd
from hmmtorch.models.alignment import Alignment
from hmmtorch.models.continuous.decoder import SentenceDecoder
from hmmtorch.models.continuous.losses import Totals
from hmmtorch.models.templates.search import Segmentation, TemplateSearch

EDGE = 0  # The phone index of a sentence boundary. Real phones are numbered from 1.
HOLD = -1  # As a state's second phone, it marks a self-loop that prolongs the first, a pause.
VARIANCE_FLOOR = 1e-4  # Relative to the data's variance.


class TemplateTranscriber(SentenceDecoder):
    """A phone recogniser whose states are diphone templates, matched by dynamic time warping.

    A state spans from the middle of one phone to the middle of the next, so successive states must
    share a phone. ``fit`` needs each training sequence's time-aligned ``phones``, and its
    ``max_iter`` is the number of re-segmentations by forced alignment. A token is one training
    example of a diphone.

    Args:
        phones: The phone set.
        n_features: The number of features per frame.
        unit: ``"diphone"``, or ``"phone"`` for the paper's baseline: a stationary state for each
            phone in each left context.
        vowels: The phones that are vowels. A diphone's class, within which covariances are
            pooled, is whether each of its two phones is a vowel.
        covariance: ``"spherical"`` is one global variance. ``"diagonal"`` and ``"full"`` have a
            pooled covariance for each half of each class of diphone.
        covariance_tokens: A state with at least this many tokens gets its own covariances. With
            None, no state does.
        min_tokens: A diphone with fewer tokens is built from the halves of its two phones.
        n_templates: The maximum number per diphone. Each needs at least ten tokens.
        average: Make a template the mean of its time-warped tokens, instead of their medoid.
        correlated: Predict each frame's residual from the previous one, so the precision matrix
            is banded. Templates are then always averaged.
        duration_density: ``"window"`` allows any duration that warping can reach. ``"gamma"``
            fits a gamma distribution.
        bigram: Use phone bigram probabilities from the training data, instead of uniform ones.
        beam: Prune paths whose log score is this far below the best at a frame. None is exact.
        lm_weight: Multiplies the log probabilities of phone transitions.
        insertion_penalty: Subtracted from a path's log score for each phone.
        acoustic_scale: For discriminative training, which compares the transcript's best path
            with the best path overall.
        edit_rules: How errors are counted. Its ``pauses`` may have any duration.
        front_end: As for ``Recognizer``.
        states: The trained templates. It is set when a checkpoint is loaded.

    Attributes:
        links: For each state: its first phone, its second, and its template frames in the first.
        log_probs: Each state's log probability, given its first phone.

    Example:
        >>> import torch, hmmtorch as ht
        >>> synthetic = torch.tensor(([0.0] * 8 + [5.0] * 8) * 4)
        >>> spans = [("ab"[i % 2], 8 * i, 8 * i + 8) for i in range(8)]  # Phone, start, end.
        >>> model = ht.TemplateTranscriber(["a", "b"], n_features=1)
        >>> history = ht.fit(model, [synthetic], phones=[spans], max_iter=0, progress=False)
        >>> model.predict([synthetic[:32]])
        ['a b a b']
    """

    links: Tensor
    log_probs: Tensor

    def __init__(
        self,
        phones: Sequence[str],
        n_features: int,
        *,
        unit: str = "diphone",
        vowels: Sequence[str] = (),
        covariance: str = "full",
        covariance_tokens: int | None = 20,
        min_tokens: int = 3,
        n_templates: int = 1,
        average: bool = True,
        correlated: bool = False,
        duration_density: str = "gamma",
        bigram: bool = True,
        beam: float | None = 50.0,
        lm_weight: float = 6.0,
        insertion_penalty: float = 0.0,
        acoustic_scale: float | None = 0.01,
        edit_rules: EditRules | None = None,
        front_end: FrontEnd | None = None,
        states: TemplateStates | None = None,
    ) -> None:
        super().__init__()
        self.phones, self.vowels = check_words("phones", phones), check_words("vowels", vowels)
        if not phones or len(set(" ".join(phones).split())) != len(phones):
            raise InputError("phones must list each phone once, with no spaces in any.")
        self.numbers = {phone: number for number, phone in enumerate(phones, 1)}
        self.n_features, self.covariance = n_features, covariance
        self.unit = check_choice("unit", unit, ("diphone", "phone"))
        if covariance_tokens is not None:
            check_count("covariance_tokens", covariance_tokens)
        self.covariance_tokens = covariance_tokens
        self.min_tokens = check_count("min_tokens", min_tokens)
        self.n_templates = check_count("n_templates", n_templates)
        self.average = check_flag("average", average)
        self.correlated = check_flag("correlated", correlated)
        densities = "window", "gamma"
        self.duration_density = check_choice("duration_density", duration_density, densities)
        self.bigram = check_flag("bigram", bigram)
        self.beam = None if beam is None else check_number("beam", beam)
        self._set_up(lm_weight, insertion_penalty, acoustic_scale, edit_rules, front_end)
        self.states = states or TemplateStates(n_features, covariance=covariance)
        self.register_buffer("links", self.states.rows.new_zeros(self.states.n_states, 3))
        self.register_buffer("log_probs", self.states.center.new_zeros(self.states.n_states))

    def check_loaded(self) -> None:
        """Internal: each state must join two of the phones."""
        check_indices("diphones", self.links[:, :2], len(self.phones) + 1, HOLD)
        check_indices("diphones", self.links[:, ::2], math.inf)

    @property
    def device(self) -> torch.device:
        return self.links.device

    @property
    def initialized(self) -> bool:
        return self.states.n_states > 1

    @torch.no_grad()
    def constrain(self) -> None:
        log_diagonal = self.states.form.log_diagonal(self.states.whitening)
        log_diagonal.clamp_(max=-math.log(VARIANCE_FLOOR) / 2)

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        if unknown := [word for word in words if word not in self.numbers]:
            raise InputError(
                f"The transcript of {where} has {unknown[0]!r}, which is not among the model's "
                f"{len(self.phones)} phones."
            )

    def chain(self, words: Sequence[str]) -> list[int]:
        """The phone indices of the transcript ``words``, with repeats of a pause merged."""
        pauses = self.edit_rules.pauses
        runs = ([phone] if phone in pauses else [*run] for phone, run in itertools.groupby(words))
        return [self.numbers[phone] for run in runs for phone in run]

    def best_paths(self, batch: Batch) -> list[Segmentation]:
        """Decode ``batch`` by exact forced alignment or, with no transcript, by beam search."""
        if not self.initialized:
            raise InputError("The transcriber has no templates yet. Call fit first.")
        links, weights, paths = self.links[:, :2].tolist(), self._log_weights(), []
        loop, by_phones = None, defaultdict(list)
        no_transcripts = [None] * len(batch.lengths)
        for state, link in enumerate(links):
            by_phones[tuple(link)].append(state)
        for row, length in enumerate(batch.lengths.tolist()):
            frames, words = batch.frames[row, :length], (batch.transcripts or no_transcripts)[row]
            if words is not None:
                paths.append(self._forced_search(words, by_phones, weights)(frames))
                continue
            loop = loop or self._phone_loop(links, weights)
            paths.append(loop(frames, math.inf if self.beam is None else self.beam))
        return paths

    def search(self, batch: Batch) -> Iterable[tuple[Alignment | None, float]]:
        for frames, (score, segments) in zip(batch.frames, self.best_paths(batch), strict=True):
            yield self._alignment(frames, segments) if len(segments) else None, score

    def _log_weights(self) -> Tensor:
        penalties = self.insertion_penalty * (self.links[:, 1] > EDGE)
        return self.lm_weight * at_least_float32(self.log_probs) - penalties

    def _search(
        self, arcs: list[tuple[int, int, int]], weights: Tensor, ends: list[int]
    ) -> TemplateSearch:
        table = self.links.new_tensor(arcs)
        return TemplateSearch(self.states, table, weights[table[:, 2]], ends)

    def _phone_loop(self, links: list[list[int]], weights: Tensor) -> TemplateSearch:
        end = len(self.phones) + 1
        arcs = [(a, a if b == HOLD else b or end, state) for state, (a, b) in enumerate(links)]
        return self._search(arcs, weights, [end] if self.unit == "diphone" else [*range(1, end)])

    def _forced_search(
        self, words: Words, states: dict[Any, list[int]], weights: Tensor
    ) -> TemplateSearch:
        """Junction ``n`` follows the ``n``-th phone. Leading and trailing pauses are optional."""
        reference, closed = self.chain(words), self.unit == "diphone"
        phones, n = [EDGE, *reference, EDGE], len(reference)
        steps, ends = list(itertools.pairwise(range(n + 1 + closed))), [n + closed]
        pauses = [self.numbers[x] for x in self.edit_rules.pauses if x in self.numbers]
        for pause in pauses if reference else ():
            if reference[0] not in pauses:
                steps += [(0, len(phones)), (len(phones), 1)]
                phones.append(pause)
            if reference[-1] not in pauses:
                steps += [(n, len(phones)), (len(phones), n + 1)][: 1 + closed]
                ends += [len(phones)] * (not closed)
                phones.append(pause)
        arcs = [(a, b, x) for a, b in steps for x in states[phones[a], phones[b]]]
        arcs += [(a, a, x) for a, phone in enumerate(phones) for x in states[phone, HOLD]]
        # With no phone there is no path, and this arc leads to no end.
        return self._search(arcs or [(0, 2, 0)], weights, ends)

    def _alignment(self, frames: Tensor, segments: Tensor) -> Alignment:
        """A phone starts at the frame that is warped onto its first template frame."""
        pairs = self.states.warp(self.states.prepare(frames[: int(segments[-1, 2])]), segments)
        states, starts, _ = segments.T
        firsts = self.states.rows[states, self.links[states, 2].clamp(max=self.states.max_size - 1)]
        has_first_phone = self.links[states, 2] > 0
        crossing = (pairs.rows == firsts[pairs.segments]) & has_first_phone[pairs.segments]
        starts = starts.scatter(0, pairs.segments[crossing], pairs.frames[crossing]).tolist()
        names, links = ["", *self.phones], self.links[states, :2].tolist()
        begun = [(names[b], start) for (_, b), start in zip(links, starts, strict=True) if b > EDGE]
        ends = [start for _, start in begun[1:]] + [int(segments[-1, 2])]
        phones = [Span(*first, end) for first, end in zip(begun, ends, strict=True)]
        spans: list[Span] = []
        for (a, b), (_, start, end) in zip(links, segments.tolist(), strict=True):
            label = names[a] if b == HOLD else f"{names[a]}-{names[b]}"
            # Only rounding decides where a long pause is split into segments, so merge them.
            if b == HOLD and spans and spans[-1].label == label:
                start = spans.pop().start
            spans.append(Span(label, start, end))
        return Alignment(phones, phones, spans)

    def path_totals(self, batch: Batch) -> Totals:
        paths = self.best_paths(batch), self.best_paths(batch._replace(transcripts=None))
        weights, totals = self._log_weights(), []
        for frames, forced, best in zip(batch.frames, *paths, strict=True):
            segments = torch.cat([forced.segments, best.segments])
            scores = self.path_scale * (self.states(frames, segments) + weights[segments[:, 0]])
            numerator, competitor = (x.sum() for x in scores.tensor_split([len(forced.segments)]))
            reference = [x for x in self.links[forced.segments[:, 0], 1].tolist() if x > EDGE]
            hypothesis = [x for x in self.links[best.segments[:, 0], 1].tolist() if x > EDGE]
            is_wrong = hypothesis and hypothesis != reference
            denominator = numerator.logaddexp(competitor) if is_wrong else numerator
            totals.append(torch.stack([numerator + (0.0 if reference else -math.inf), denominator]))
        return Totals(*torch.stack(totals).unbind(1))

    def _batching(self) -> tuple[int, int | None, Check]:
        return 64, self.n_features, find_non_finite
