"""From labelled phones to tokens and templates (Ghitza and Sondhi, sections 2.1 and 2.2)."""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.spans import Span
from hmmtorch.devices import wide, widest_dtype
from hmmtorch.models import TemplateTranscriber
from hmmtorch.models.templates.transcriber import EDGE, HOLD
from hmmtorch.training.medoids import k_medoids

_PAUSE_REACH = 6  # At most this many frames of a pause belong to a neighbouring state.
_MAX_SIZE = 20  # Frames in a template.
_CANDIDATES = 24  # The maximum number of tokens considered as medoids.
_SCORED_TOKENS = 96  # The maximum number of tokens that the candidates are compared with.
_TOKENS_PER_TEMPLATE = 10
_UPSAMPLING = 2

Link = tuple[int, int]
"""Two phone numbers. If one is ``EDGE``, the link is the other phone's adjacent half or, with
whole-phone units, that phone in any left context."""


class Token(NamedTuple):
    """One occurrence of a link, in frames of the concatenated corpus. ``boundary`` is where its
    second phone starts."""

    start: int
    boundary: int
    end: int


def _merge_pauses(model: TemplateTranscriber, spans: Sequence[Span]) -> Iterator[Span]:
    """Fill long gaps between phones with a pause, and merge consecutive pauses of one kind."""
    pauses, filled = [x for x in model.edit_rules.pauses if x in model.numbers], list(spans[:1])
    for before, span in itertools.pairwise(spans):
        gap = pauses and span.start - before.end >= _PAUSE_REACH
        filled += [Span(pauses[0], before.end, span.start), span] if gap else [span]
    for label, run in itertools.groupby(filled, lambda span: span.label):
        group = list(run)
        yield from [Span(label, group[0].start, group[-1].end)] if label in pauses else group


def cut_tokens(
    model: TemplateTranscriber, phones: Sequence[Sequence[Span]], offsets: Sequence[int]
) -> dict[Link, list[Token]]:
    """The tokens of each link, in sequences that start at ``offsets``."""
    tokens, whole = defaultdict(list), model.unit == "phone"
    for spans, offset in zip(phones, offsets, strict=True):
        before, leaving = EDGE, 0
        for label, *frames in _merge_pauses(model, spans):
            phone, (start, end) = model.numbers[label], (offset + x for x in frames)
            reached = left = end if whole else (start + end) // 2
            if label in model.edit_rules.pauses:
                tokens[phone, HOLD].append(Token(*[(start + end) // 2] * 3))
            if label in model.edit_rules.pauses and end - start > 2 * _PAUSE_REACH:
                reached, left = start + _PAUSE_REACH, end - _PAUSE_REACH * (not whole)
                for first in range(reached, left, _MAX_SIZE):
                    tokens[phone, HOLD].append(Token(first, first, min(first + _MAX_SIZE, left)))
            tokens[EDGE, phone].append(Token(start, start, reached))
            if before != EDGE:
                tokens[before, phone].append(Token(start if whole else leaving, start, reached))
            if not whole:
                tokens[phone, EDGE].append(Token(left, end, end))
            before, leaving = phone, left
    found = {}
    for link, group in tokens.items():
        kept, last = [x for x in group if x.end > x.start], max(1, group[0].end)
        # Every phone needs its halves, and every pause its hold, even if they never get a frame.
        if kept or min(link) <= EDGE:
            found[link] = kept or [Token(last - 1, last - 1, last)]
    return found


def resample(x: Tensor, tokens: Tensor, size: int) -> Tensor:
    """``size`` evenly spaced frames of each token ``(N, 3)``, by linear interpolation."""
    first, last = tokens[:, :1], tokens[:, 2:] - 1
    steps = torch.linspace(0, 1, size, dtype=widest_dtype(x.device), device=x.device)
    times = first + (last - first) * steps
    below = times.floor().long()
    return x[below].lerp(x[(below + 1).minimum(last)], (times - below)[..., None].to(x.dtype))


def token_distances(x: Tensor, tokens: Tensor, candidates: Tensor, size: int) -> Tensor:
    """Eq. 4, from each candidate to each token, after both are stretched to ``size`` frames."""
    a, b = resample(x, candidates, size), resample(x, tokens, size).transpose(0, 1)
    costs = torch.cdist(a.flatten(0, 1), b.flatten(0, 1)).square_()
    return F.dtw(costs.view(len(a), size, size, len(tokens)), steps="limited") / size


class Template(NamedTuple):
    """A medoid's frames, how many of them are in the first phone, and the tokens nearest to it."""

    link: Link
    frames: Tensor
    split: int
    tokens: Tensor


def _subsample(tokens: Tensor, max_count: int) -> Tensor:
    return tokens[np.unique(np.linspace(0, len(tokens) - 1, max_count).astype(int))]


def choose_templates(
    model: TemplateTranscriber, link: Link, group: Sequence[Token], x: Tensor
) -> list[Template]:
    """A link's templates, each resampled to its tokens' median length so that most warp to it."""
    tokens = torch.tensor(group, device=x.device)
    if model.unit == "phone" or link[1] == HOLD:
        return [Template(link, resample(x, tokens, _MAX_SIZE).mean((0, 1))[None], 0, tokens)]

    def median(values: Tensor, lower: int, upper: int) -> int:
        return min(max(round(statistics.median(values.tolist())), lower), upper)

    def size_of(part: Tensor) -> int:
        return median(part[:, 2] - part[:, 0], 2, _MAX_SIZE // (1 + (EDGE in link)))

    size, candidates = _UPSAMPLING * size_of(tokens), _subsample(tokens, _CANDIDATES)
    supported = max(1, len(group) // _TOKENS_PER_TEMPLATE)
    count = 1 if EDGE in link else min(model.n_templates, supported)
    distances = token_distances(x, _subsample(tokens, _SCORED_TOKENS), candidates, size)
    medoids = candidates[k_medoids(wide(distances.T).cpu().numpy(), count).centres]
    parts = [tokens]
    if len(medoids) > 1:
        nearest = token_distances(x, tokens, medoids, size).argmin(0)
        parts = [tokens[nearest == index] for index in range(len(medoids))]
    templates = []
    for medoid, part in ((x, y) for x, y in zip(medoids, parts, strict=True) if len(y)):
        size, (start, boundary, end) = size_of(part), part.T
        splits = (boundary - start) * size / (end - start)
        split = median(splits, int(link[0] != EDGE), size - (link[1] != EDGE))
        templates.append(Template(link, resample(x, medoid[None], size)[0], split, part))
    return templates
