"""A recogniser of phones whose states are templates of diphones (Ghitza and Sondhi)."""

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
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.emissions.template_states import TemplateStates
from hmmtorch.errors import InputError, check_choice, check_count, check_flag, check_number
from hmmtorch.features import FrontEnd
from hmmtorch.models.alignment import Alignment
from hmmtorch.models.continuous.decoder import SentenceDecoder
from hmmtorch.models.templates.search import Path, TemplateSearch

EDGE = 0
"""The number of a sentence's start and end. The phones follow, from 1."""

HOLD = -1
"""In place of the second phone: the state prolongs the first, which is a pause."""

VARIANCE_FLOOR = 1e-4  # Of the data's.


class TemplateTranscriber(SentenceDecoder):
    """A state runs from the middle of one phone to the middle of the next, so states must chain.

    ``fit`` needs each training sequence's ``phones``. Its ``max_iter`` is how often the sequences
    are then segmented anew from their transcripts.

    Args:
        unit: ``"diphone"``. Or ``"phone"`` for the paper's baseline: a stationary state for each
            phone after each other.
        vowels: Prototype covariances are pooled by whether each phone of a diphone is among these.
        covariance: ``"spherical"`` is one variance for everything. ``"diagonal"`` and ``"full"``
            have a prototype for each half of each class of diphone.
        covariance_tokens: A state with this many tokens has covariances of its own. With None,
            none has.
        min_tokens: A rarer diphone is made of the halves of its two phones.
        n_templates: The most for one diphone. Each takes at least ten tokens.
        average: A template is the mean of its warped tokens, and not just the most central one.
        correlated: A frame's deviation predicts the next one's, so the precision matrix is banded.
            Templates are then always averaged.
        duration_density: ``"window"`` allows whatever a warp can reach. ``"gamma"`` is fitted.
        bigram: A phone's successors have their frequencies in training, and are not all alike.
        beam: A junction this far below the best at a frame leads nowhere. None is exact.
        acoustic_scale: For discriminative training, which sets the transcript's best path against
            the best of all.
        edit_rules: Its pauses may last any time.
        states: The trained ones, from a checkpoint.

    Attributes:
        links: For each state: its first phone, its second, and its frames in the first.
        log_probs: Each state's log probability, given its first phone.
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
        self.duration_density = check_choice(
            "duration_density", duration_density, ("window", "gamma")
        )
        self.bigram = check_flag("bigram", bigram)
        self.beam = None if beam is None else check_number("beam", beam)
        self._set_up(lm_weight, insertion_penalty, acoustic_scale, edit_rules, front_end)
        self.states = states or TemplateStates(n_features, covariance=covariance)
        self.register_buffer("links", self.states.rows.new_zeros(self.states.n_states, 3))
        self.register_buffer("log_probs", self.states.center.new_zeros(self.states.n_states))

    @property
    def device(self) -> torch.device:
        return self.links.device

    @property
    def initialized(self) -> bool:
        return self.states.n_states > 1

    @torch.no_grad()
    def constrain(self) -> None:
        self.states.form.log_diagonal(self.states.whitening).clamp_(
            max=-math.log(VARIANCE_FLOOR) / 2
        )

    def check_transcript(self, words: Sequence[str], where: str) -> None:
        if strays := [word for word in words if word not in self.numbers]:
            raise InputError(
                f"The transcript of {where} has {strays[0]!r}, which is not among the model's "
                f"{len(self.phones)} phones."
            )

    def chain(self, words: Sequence[str]) -> list[int]:
        """A transcript's phones as numbers. Pauses of one kind in a row are one."""
        runs = (
            [x] if x in self.edit_rules.pauses else list(y) for x, y in itertools.groupby(words)
        )
        return [self.numbers[phone] for run in runs for phone in run]

    def best_paths(self, batch: Batch) -> list[Path]:
        """Through each sequence's transcript, with no beam, or else through any phones."""
        if not self.initialized:
            raise InputError("The transcriber has no templates yet. Call fit first.")
        links, weights, found = self.links[:, :2].tolist(), self._log_weights(), []
        free, by_phones = None, defaultdict(list)
        nothing = [None] * len(batch.lengths)
        for state, link in enumerate(links):
            by_phones[tuple(link)].append(state)
        for row, length in enumerate(batch.lengths.tolist()):
            frames, words = batch.frames[row, :length], (batch.transcripts or nothing)[row]
            if words is not None:
                found.append(self._forced(words, by_phones, weights)(frames))
                continue
            free = free or self._free(links, weights)
            found.append(free(frames, math.inf if self.beam is None else self.beam))
        return found

    def search(self, batch: Batch) -> Iterable[tuple[Alignment | None, float]]:
        for frames, (score, segments) in zip(batch.frames, self.best_paths(batch), strict=True):
            yield self._alignment(frames, segments) if len(segments) else None, score

    def _log_weights(self) -> Tensor:
        return self.lm_weight * self.log_probs - self.insertion_penalty * (self.links[:, 1] > EDGE)

    def _search(
        self, arcs: list[tuple[int, int, int]], weights: Tensor, ends: list[int]
    ) -> TemplateSearch:
        table = self.links.new_tensor(arcs)
        return TemplateSearch(self.states, table, weights[table[:, 2]], ends)

    def _free(self, links: list[list[int]], weights: Tensor) -> TemplateSearch:
        end = len(self.phones) + 1
        arcs = [(a, a if b == HOLD else b or end, state) for state, (a, b) in enumerate(links)]
        return self._search(arcs, weights, [end] if self.unit == "diphone" else [*range(1, end)])

    def _forced(
        self, words: Words, states: dict[Any, list[int]], weights: Tensor
    ) -> TemplateSearch:
        """Junction ``n`` follows the ``n``-th phone. Pauses at the ends need not be written."""
        spoken, closed = self.chain(words), self.unit == "diphone"
        phones, n = [EDGE, *spoken, EDGE], len(spoken)
        steps, ends = list(itertools.pairwise(range(n + 1 + closed))), [n + closed]
        pauses = [self.numbers[x] for x in self.edit_rules.pauses if x in self.numbers]
        for pause in pauses if spoken else ():
            if spoken[0] not in pauses:
                steps += [(0, len(phones)), (len(phones), 1)]
                phones.append(pause)
            if spoken[-1] not in pauses:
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
        crossing = (pairs.rows == firsts[pairs.segments]) & (self.links[states, 2] > 0)[
            pairs.segments
        ]
        starts = starts.scatter(0, pairs.segments[crossing], pairs.frames[crossing]).tolist()
        names, links = ["", *self.phones], self.links[states, :2].tolist()
        begun = [(names[b], start) for (_, b), start in zip(links, starts, strict=True) if b > EDGE]
        ends = [start for _, start in begun[1:]] + [int(segments[-1, 2])]
        phones = [Span(*first, end) for first, end in zip(begun, ends, strict=True)]
        spans: list[Span] = []
        for (a, b), (_, start, end) in zip(links, segments.tolist(), strict=True):
            label = names[a] if b == HOLD else f"{names[a]}-{names[b]}"
            # Only rounding decides where a held pause is cut into segments, so they are joined.
            if b == HOLD and spans and spans[-1].label == label:
                start = spans.pop().start
            spans.append(Span(label, start, end))
        return Alignment(phones, phones, spans)

    def _totals(self, batch: Batch) -> tuple[Tensor, Tensor]:
        if batch.transcripts is None or None in batch.transcripts:
            raise InputError("Discriminative training needs every sequence's transcript.")
        paths = self.best_paths(batch), self.best_paths(batch._replace(transcripts=None))
        weights, totals = self._log_weights(), []
        for frames, own, best in zip(batch.frames, *paths, strict=True):
            segments = torch.cat([own.segments, best.segments])
            scores = self._scale * (self.states(frames, segments) + weights[segments[:, 0]])
            spoken, rival = (x.sum() for x in scores.tensor_split([len(own.segments)]))
            said, heard = (
                [x for x in self.links[y.segments[:, 0], 1].tolist() if x > EDGE]
                for y in (own, best)
            )
            everything = spoken.logaddexp(rival) if heard and heard != said else spoken
            totals.append(torch.stack([spoken + (0.0 if said else -math.inf), everything]))
        return torch.stack(totals).unbind(1)  # type: ignore[return-value]

    def _confidences(self, batch: Batch) -> Sequence[float | None]:
        return [None] * len(batch.lengths)

    def _batching(self) -> tuple[int, int | None, Check]:
        return 64, self.n_features, find_non_finite
