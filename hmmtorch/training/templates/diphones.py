"""Training a ``TemplateTranscriber`` (Ghitza and Sondhi, sections 2.2 to 2.4 and 4)."""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batches
from hmmtorch.devices import wide, widest_dtype
from hmmtorch.emissions import Statistics
from hmmtorch.emissions.standardization import units_of
from hmmtorch.emissions.template_states import TemplateStates, Warps
from hmmtorch.errors import InputError
from hmmtorch.models import TemplateTranscriber
from hmmtorch.models.templates.transcriber import EDGE, HOLD, VARIANCE_FLOOR
from hmmtorch.progress import track
from hmmtorch.training.templates.diphone_tokens import Link, Template, choose_templates, cut_tokens
from hmmtorch.training.trainer import Trainer

_MAX_DURATION = 39
_PAUSE_PROTOTYPE = 8  # Index of the pauses' prototype covariance, after two per diphone class.
_PASSES = 3  # Of warping and re-estimation.
_PRIOR_FRAMES = 3  # Per feature: the prototype's weight in a state's own covariance.
_PRIOR_TOKENS = 5  # The weight of the pooled duration variance in each state's.
_LINK_PSEUDO_COUNT = 0.2  # Added to every link's count.
_MIN_LABELLED = 0.9  # Warn if a smaller fraction of the frames has a phone label.
_CHUNK = 1 << 11  # Aligned frame pairs whose outer products are in memory at once.


def _prototypes(model: TemplateTranscriber, link: Link) -> tuple[int, int]:
    """The index of the prototype covariance that each half of a state shares with its class."""
    if model.covariance == "spherical":
        return 0, 0
    if link[1] == HOLD:
        return _PAUSE_PROTOTYPE, _PAUSE_PROTOTYPE
    first, second = (model.phones[(a or b) - 1] in model.vowels for a, b in (link, link[::-1]))
    return 4 * first + 2 * second, 4 * first + 2 * second + 1


def _build_states(model: TemplateTranscriber, templates: Sequence[Template]) -> None:
    """Create a state per template, then join two half-phones for each link that has none."""
    parents, rows, links = list(range(_PAUSE_PROTOTYPE + 1)), [], []
    groups: list[int] = []
    spherical = model.covariance == "spherical"
    min_untied = math.inf if spherical else model.covariance_tokens or math.inf
    for link, frames, split, tokens in templates:
        rows.append(torch.arange(len(groups), len(groups) + len(frames)))
        links.append((*link, split))
        half_sizes = split, len(frames) - split
        for prototype, count in zip(_prototypes(model, link), half_sizes, strict=True):
            untied = count and len(tokens) >= min_untied
            groups += [len(parents) if untied else prototype] * count
            parents += [prototype] * bool(untied)
    known = {template.link: indices for template, indices in zip(templates, rows, strict=True)}
    for a, b in itertools.product(model.numbers.values(), repeat=2):
        halves = known.get((a, EDGE), rows[0][:0]), known.get((EDGE, b))
        repeated = a == b and model.phones[a - 1] in model.edit_rules.pauses
        if (a, b) not in known and halves[1] is not None and not repeated:
            rows.append(torch.cat([halves[0], halves[1]]))
            links.append((a, b, len(halves[0])))
    location, old = torch.cat([template.frames for template in templates]), model.states
    model.states = TemplateStates.from_rows(
        location, torch.tensor(groups), rows, _MAX_DURATION, model.covariance
    )
    model.states.center.copy_(old.center)
    model.states.scale.copy_(old.scale)
    model.links = model.links.new_tensor(links)
    model.states.prototypes.copy_(torch.tensor(parents[: model.states.n_groups]))


def _row_means(states: TemplateStates, pairs: Warps, values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the ``values`` that are warped onto each template frame, and their number."""
    counts = pairs.rows.bincount(minlength=states.n_rows)[:, None]
    sums = values.new_zeros(states.location.shape, dtype=widest_dtype(values.device))
    sums.index_add_(0, pairs.rows, wide(values))
    return sums / counts.clamp(min=1), counts


def _estimate(model: TemplateTranscriber, x: Tensor, segments: Tensor, *, first: bool) -> None:
    """Warp the segments of prepared frames onto their states, and refit those (eq. 5).

    Unless this is the ``first`` estimate, a covariance with no frames keeps its value.
    """
    states, form, parents = model.states, model.states.form, model.states.prototypes
    pairs = states.warp(x, segments)
    means, counts = _row_means(states, pairs, x[pairs.frames])
    averaged = (counts > 0) & (model.average or model.correlated)
    states.location.copy_(means.where(averaged, states.location))
    scatter = means.new_zeros(states.n_groups, *form.outer(means[0]).shape)
    for rows, frames in zip(pairs.rows.split(_CHUNK), pairs.frames.split(_CHUNK), strict=True):
        deviations = wide(x[frames] - states.location[rows])
        scatter.index_add_(0, states.groups[rows], form.outer(deviations))
    # Each template frame is estimated from its aligned frames, which costs one degree of freedom.
    freedom = means.new_zeros(states.n_groups)
    freedom.index_add_(0, states.groups, wide((counts[:, 0] - 1).relu()))
    freedom = freedom.view(-1, *[1] * (scatter.ndim - 1))
    prior = _PRIOR_FRAMES * states.n_features
    unit = form.covariance(torch.zeros_like(scatter[:1]))
    overall = (scatter.sum(0) + unit) / (freedom.sum() + 1)
    pooled, total = (torch.zeros_like(y).index_add_(0, parents, y) for y in (scatter, freedom))
    prototypes = ((pooled + prior * overall) / (total + prior))[parents]
    shared = (parents == torch.arange(len(parents), device=x.device)).view_as(freedom)
    estimate = prototypes.where(shared, (scatter + prior * prototypes) / (freedom + prior))
    estimate = estimate.mean(1, keepdim=True) if model.covariance == "spherical" else estimate
    estimate = form.floored(estimate, unit[..., : estimate.shape[-1]], VARIANCE_FLOOR)
    seen = total.where(shared, freedom) > 0
    states.whitening.copy_(form.parameter(estimate).where(seen | first, states.whitening))


def _decorrelate(states: TemplateStates, x: Tensor, segments: Tensor) -> None:
    """Regress each deviation on that of the frame before, and take the prediction out."""
    pairs = states.warp(x, segments)
    now, before = wide(x[pairs.frames]), wide(x[(pairs.frames - 1).relu()])
    means = [_row_means(states, pairs, values)[0] for values in (now, before)]
    now, before = now - means[0][pairs.rows], before - means[1][pairs.rows]
    ridge = torch.eye(states.n_features, device=x.device)
    states.predictor.copy_(torch.linalg.solve(before.T @ before + ridge, before.T @ now))
    states.location.sub_(states.location @ states.predictor)


def _fit_durations(model: TemplateTranscriber, segments: Tensor, *, first: bool) -> None:
    """Fit gamma densities by moments. A state with no tokens takes its template's length."""
    states, state_ids, lengths = model.states, segments[:, 0], wide(segments[:, 2] - segments[:, 1])
    frames = 1 + torch.arange(states.max_duration, device=state_ids.device)
    count, total, squares = (
        lengths.new_zeros(states.n_states).index_add_(0, state_ids, lengths**power)
        for power in range(3)
    )
    prior_mean = wide(states.sizes)
    if model.unit == "phone":  # Back off to the phone's mean length over all contexts.
        phones, zeros = model.links[:, 1] + 1, prior_mean.new_zeros(len(model.phones) + 2)
        phone_means = zeros.index_add(0, phones, total) / zeros.index_add(0, phones, count)
        prior_mean = phone_means.nan_to_num(1.0)[phones]
    mean = (total + prior_mean) / (count + 1)
    relative = (squares - 2 * mean * total + count * mean**2) / mean**2
    pooled = (relative.sum() / count.sum()).clamp(min=0.02)
    spread = (relative + _PRIOR_TOKENS * pooled) / (count + _PRIOR_TOKENS)
    shape = 1 / spread[:, None]
    table = ((shape - 1) * frames.log() - shape * frames / mean[:, None]).log_softmax(1)
    fitted = (model.links[:, 1] != HOLD) & ((count > 0) | first)
    states.log_durations.copy_(table.where(fitted[:, None], states.log_durations))


def _count_links(model: TemplateTranscriber, batches: Batches, fractions: Tensor) -> None:
    """Set the states' log probabilities. ``fractions`` is each one's part of its link's tokens."""
    chains = (model.chain([x.label for x in spans]) for spans in batches.phones if spans)
    seen = Counter(pair for chain in chains for pair in itertools.pairwise([EDGE, *chain, EDGE]))
    links = model.links[:, :2].tolist()
    link_counts = [_LINK_PSEUDO_COUNT + seen[a, b] * model.bigram for a, b in links]
    counts = fractions * fractions.new_tensor(link_counts)
    moves, sources = model.links[:, 1] != HOLD, model.links[:, 0]
    totals = counts.new_zeros(len(model.phones) + 1).index_add_(0, sources, counts * moves)
    model.log_probs = (counts / totals[sources]).log().where(moves, 0.0)


def _prepared(model: TemplateTranscriber, batches: Batches) -> Tensor:
    """All the sequences, prepared for the states and concatenated."""
    sequences = batches.sequences(np.arange(len(batches.lengths)))
    return torch.cat([model.states.prepare(frames.detach()) for frames in sequences])


def _initialize_templates(model: TemplateTranscriber, batches: Batches, progress: bool) -> None:
    """Build the states from the data's phone labels. Every process does all of the work."""
    offsets = (batches.lengths.cumsum() - batches.lengths).tolist()
    if not (tokens := cut_tokens(model, batches.phones, offsets[: len(batches.phones)])):
        raise InputError(
            "Templates need the training recordings' phones, with their times. Use data=phones, "
            "or pass phones= to fit."
        )
    if absent := [x for x, number in model.numbers.items() if (EDGE, number) not in tokens]:
        message = f"No training sequence has the phones {absent}, so they get no states."
        warnings.warn(message, stacklevel=2)
    labelled = sum(x.end - x.start for spans in batches.phones for x in spans)
    n_frames = sum(n for n, spans in zip(batches.lengths, batches.phones, strict=True) if spans)
    if labelled < _MIN_LABELLED * n_frames:
        warnings.warn("Many frames have no phone. If they are pauses, label them.", stacklevel=2)
    center, scale = units_of(_prepared(model, batches))
    model.states.center.copy_(center)
    model.states.scale.copy_(scale)
    x = _prepared(model, batches)
    common = [k for k, group in tokens.items() if min(k) <= EDGE or len(group) >= model.min_tokens]
    templates = []
    for link in track(sorted(common), "Choosing templates", show=progress):
        templates += choose_templates(model, link, tokens[link], x)
    _build_states(model, templates)
    fractions = x.new_ones(model.states.n_states)
    shares = [len(template.tokens) / len(tokens[template.link]) for template in templates]
    fractions[: len(templates)] = x.new_tensor(shares)
    _count_links(model, batches, fractions)

    start, _, end = torch.cat([template.tokens for template in templates]).T
    owners = [torch.full_like(y.tokens[:, 0], state) for state, y in enumerate(templates)]
    segments = torch.stack([torch.cat(owners), start, end], 1)
    for number in track(range(_PASSES), "Warping tokens", show=progress):
        if number == 1 and model.correlated:
            _decorrelate(model.states, x, segments)
            x = _prepared(model, batches)
        _estimate(model, x, segments, first=True)
    if model.duration_density == "gamma":
        _fit_durations(model, segments, first=True)


def _without_halves(model: TemplateTranscriber, segments: Tensor) -> Tensor:
    """Drop the segments of half-phone states. Those model a phone in any context, so they must not
    be refitted to the few segments that back off to them."""
    firsts = model.states.rows[:, 0]
    halves = firsts[(model.links[:, :2] == EDGE).any(1)]
    return segments[~torch.isin(firsts[segments[:, 0]], halves)]


class DiphoneTrainer(Trainer[TemplateTranscriber], model=TemplateTranscriber):
    """Viterbi training: the states are refitted to their best paths through the transcripts.

    Warping onto a template needs the segments themselves, so those are the statistics.
    """

    supports: ClassVar = {"discriminative"}

    def skip_reason(self) -> str:
        return "too short or too long for their transcripts"

    def prepare(self, batches: Batches) -> Batches:
        labelled = [tuple(span.label for span in spans) or None for spans in batches.phones]
        for index, words in enumerate(labelled):
            self.model.check_transcript(words or (), f"sequences[{index}]")
        unlabelled = batches.transcripts is None and any(labelled)
        return batches.with_transcripts(labelled) if unlabelled else batches

    def initialize(self, batches: Batches, options: Any, generator: torch.Generator) -> Batches:
        _initialize_templates(self.model, batches, self.progress)
        return batches

    def expect(self, batches: Batches, best_path: bool, description: str) -> Statistics:
        local = []
        for batch in track(batches, description, show=self.progress):
            found = zip(batch.indices.tolist(), self.model.best_paths(batch), strict=True)
            local += [(index, path.score, path.segments.cpu()) for index, path in found]
        shards = batches.process_group.all_gather([local])
        rows = sorted(itertools.chain(*shards), key=lambda row: row[0])
        offsets = (batches.lengths.cumsum() - batches.lengths).tolist()
        paths = [path + torch.tensor([0, offsets[n], offsets[n]]) for n, _, path in rows]
        scores = np.array([score for _, score, _ in rows])
        used = np.isfinite(scores)
        return Statistics(
            log_likelihood=scores[used].sum(),
            n_frames=batches.lengths[used].sum(),
            n_skipped=sum(~used),
            segments=_without_halves(self.model, torch.cat(paths).to(self.model.device)),
            frames=_prepared(self.model, batches),
        )

    def update(self, statistics: Statistics) -> None:
        if len(segments := statistics["segments"]):
            _estimate(self.model, statistics["frames"], segments, first=False)
            if self.model.duration_density == "gamma":
                _fit_durations(self.model, segments, first=False)
