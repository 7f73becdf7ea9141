"""Forced alignment: finding when each word, phone and state was spoken."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.data import FeatureCache, FeatureSet, Utterance
from hmmtorch.data.formats.audio import duration_of
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import unique_ids
from hmmtorch.decoding import Lexicon
from hmmtorch.decoding.numbers import check_language
from hmmtorch.decoding.tokens import TextToken
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError, check_flag
from hmmtorch.features.boundaries import FineFrames, fine_front_end
from hmmtorch.models import Alignment, Decoder, Transcriber
from hmmtorch.models.aligning.aligner import Aligner, Recording, Timing
from hmmtorch.models.aligning.intervals import alignment_of, intervals_of, plain_intervals
from hmmtorch.models.aligning.training_size import shortfall
from hmmtorch.models.aligning.vocabulary import Vocabulary
from hmmtorch.workflows import lexicons
from hmmtorch.workflows.alignment_files import AlignResult, check_output, write_alignments
from hmmtorch.workflows.scoring import features_to_score, front_end_of, predict
from hmmtorch.workflows.segmenting import frame_clock_of, in_seconds

log = logging.getLogger(__name__)

_GROUP_VALUES = 1 << 24  # Feature values that are aligned at once: about 3 hours of cepstra.


class Aligned(NamedTuple):
    """The alignment of one ``utterance``, as ``align`` returns it.

    Attributes:
        id: The utterance's key in the CTM files, and the name of its TextGrid.
        status: ``ok``; ``poor_fit``, if its transcript is probably wrong; ``undertrained``, if the
            model has had too little training for its times to be trusted; ``recognised``, if it had
            no label and the model's hypothesis was aligned; or the reason that it has no alignment.
        times: Spans in seconds from the start of the utterance, with words as the lexicon has them.
    """

    utterance: Utterance
    id: str
    status: str
    times: Alignment | None


class _Job(NamedTuple):
    """An utterance to align, with its ``index`` in the input and its features' ``row``."""

    index: int  # type: ignore[assignment]
    row: int
    utterance: Utterance
    label: str


def _jobs(
    model: Decoder, features: FeatureSet, utterances: Sequence[Utterance]
) -> tuple[list[_Job], dict[int, AlignResult]]:
    """The utterances to align, and the others' failures. A missing label is recognised first."""
    failed = {index: AlignResult(failure.status) for index, failure in features.failures.items()}
    usable = (x for x in enumerate(utterances) if x[0] not in failed)
    jobs = [_Job(index, row, u, u.label or "") for row, (index, u) in enumerate(usable)]
    if bare := [job for job in jobs if job.utterance.label is None]:
        found = predict(model, features.subset(x.row for x in bare), [x.utterance for x in bare])
        for job, prediction in zip(bare, found, strict=True):
            jobs[job.row] = job._replace(label=prediction.predicted or "")
            if prediction.predicted is None:
                failed[job.index] = AlignResult(prediction.status)
    return [job for job in jobs if job.index not in failed], failed


def _passes(check: Any, label: Any, job: _Job, outcomes: dict[int, AlignResult]) -> bool:
    try:
        check(label, str(job.utterance.source))
    except InputError as error:
        log.warning("%s", error)
        outcomes[job.index] = AlignResult("unknown_label")
    return job.index not in outcomes


def _whole_frames(
    model: Decoder, features: FeatureSet, utterances: Sequence[Utterance]
) -> list[AlignResult]:
    """Align with the model's own ``align``, whose boundaries fall between whole frames."""
    (jobs, outcomes), process_group = _jobs(model, features, utterances), ProcessGroup.current()
    jobs = [x._replace(label=model.normalize_transcript(x.label, to_align=True)) for x in jobs]
    jobs = [job for job in jobs if _passes(model.check_label, job.label, job, outcomes)]
    words = {str(label): label for label in getattr(model, "labels", ())}
    own = process_group.share(jobs)
    data = features.subset(x.row for x in own), [words.get(x.label, x.label) for x in own]
    aligned = process_group.all_gather(model.align(*data) if own else [])
    for job, frames in zip(jobs, aligned, strict=True):
        outcomes[job.index] = AlignResult("no_path")
        if frames:
            times = Alignment(*in_seconds(front_end_of(model), job.utterance, frames))
            status = "recognised" if job.utterance.label is None else "ok"
            outcomes[job.index] = AlignResult(status, times, plain_intervals(times))
    return [outcomes[index] for index in range(len(utterances))]


def _groups(jobs: Sequence[_Job], features: FeatureSet, width: int) -> Iterator[list[_Job]]:
    """Split this process's speakers into groups of jobs whose features fit in memory."""
    speakers, group, size = defaultdict(list), list[_Job](), 0
    for job in jobs:
        speakers[job.index if job.utterance.speaker is None else job.utterance.speaker].append(job)
    for own in ProcessGroup.current().share(list(speakers.values())):
        for job in own:
            if size > _GROUP_VALUES * (1 if job is own[0] else 2):
                yield group
                group, size = [], 0
            group.append(job)
            size += features.lengths[job.row] * width
    if group:
        yield group


def _in_seconds(
    timing: Timing, clock: tuple[float, float], fine: FineFrames, duration: float
) -> Timing:
    """Convert to seconds and refine the phone boundaries, stretching each phone's states to fit."""
    nodes, (first, step) = timing.path.nodes, clock
    times = (first + (timing.path.bounds - 0.5) * step).clip(0, duration)
    firsts = [i for i, node in enumerate(nodes) if not node.position]
    old, silent = times[[*firsts, -1]], np.array([not nodes[i].phone for i in firsts])
    bounds = np.interp(times, old, fine.refined(old, silent))
    return timing._replace(path=timing.path._replace(bounds=bounds))


def _outcome(
    job: _Job, timing: Timing, tokens: Sequence[TextToken], vocabulary: Vocabulary
) -> AlignResult:
    intervals = list(intervals_of(timing, tokens, vocabulary.guesses))
    poor = (timing.misfit or 0) > 1 or any(x.tier == "mismatch" for x in intervals)
    status = "recognised" if job.utterance.label is None else "poor_fit" if poor else "ok"
    return AlignResult(status, alignment_of(timing), intervals, timing.misfit)


def _transcripts(
    model: Transcriber,
    features: FeatureSet,
    utterances: Sequence[Utterance],
    language: str | None,
    guess: bool,
    folder: Path | None,
) -> list[AlignResult]:
    """Align with an ``Aligner``, and list unknown words and guessed phones in ``folder``."""
    (jobs, outcomes), front_end = _jobs(model, features, utterances), front_end_of(model)
    vocabulary = Vocabulary(model, [job.label for job in jobs], language, guess)
    lexicons.report_unknown_words([job.utterance for job in jobs], vocabulary.missing, folder)
    tokens = {job.index: own for job, own in zip(jobs, vocabulary.transcripts, strict=True)}
    jobs = [job for job in jobs if _passes(vocabulary.check, tokens[job.index], job, outcomes)]
    aligner, found, chosen = Aligner(model, vocabulary), {}, Counter[tuple[str, Any]]()
    for group in _groups(jobs, features, front_end.n_features):
        own, short = features.subset(x.row for x in group), fine_front_end(front_end.sample_rate)
        clock = short.frame_clock([0.0], short.sample_rate)
        fines = [FineFrames(x.numpy(), *clock) for x in own.through(short)]
        clocks, recordings = [frame_clock_of(front_end, x.utterance) for x in group], []
        for job, frames, fine, (first, step) in zip(group, own, fines, clocks, strict=True):
            silent = fine.digital_silence(first + step * np.arange(len(frames)))
            speaker = job.index if job.utterance.speaker is None else f"={job.utterance.speaker}"
            recordings.append(Recording(frames, silent, tokens[job.index], speaker))
        rows = zip(group, aligner.align(recordings), clocks, fines, strict=True)
        for job, timing, clock, fine in rows:
            found[job.index] = AlignResult("no_path")
            if timing:
                timing = _in_seconds(timing, clock, fine, duration_of(job.utterance.source))
                found[job.index] = _outcome(job, timing, tokens[job.index], vocabulary)
                chosen.update(x[1:] for x in timing.words if x.word in vocabulary.guesses)
    shards, guesses = ProcessGroup.current().all_gather([(found, chosen)]), defaultdict(list)
    for (word, phones), _ in sum((counts for _, counts in shards), Counter()).most_common():
        guesses[word].append(phones)
    lexicons.report_guesses(guesses, folder)
    outcomes |= {index: x for shard, _ in shards for index, x in shard.items()}
    if warning := shortfall(model):
        log.warning("%s", warning)
        for index, outcome in outcomes.items():
            if outcome.times and utterances[index].label is not None:
                outcomes[index] = outcome._replace(status="undertrained")
    return [outcomes[index] for index in range(len(utterances))]


def _rows(utterances: Sequence[Utterance], outcomes: Sequence[AlignResult]) -> list[Any]:
    return list(zip(utterances, unique_ids(utterances), outcomes, strict=True))


def align_features(
    model: Decoder, features: FeatureSet, utterances: Sequence[Utterance]
) -> list[Aligned]:
    """Align in whole frames, given the utterances' ``features`` from ``features_to_score``."""
    rows = _rows(utterances, _whole_frames(model, features, utterances))
    return [Aligned(utterance, key, *outcome[:2]) for utterance, key, outcome in rows]


def align(
    model: Decoder,
    utterances: Sequence[Utterance],
    *,
    output: PathLike | None = None,
    cache: PathLike | None = None,
    lexicon: Lexicon | PathLike | None = None,
    language: str | None = None,
    guess: bool = True,
) -> list[Aligned]:
    """Align each recording with its label or, if it has none, with what the model recognises.

    Args:
        model: A trained model with a front end.
        utterances: The recordings, such as those from ``find_recordings``.
        output: A folder for each recording's TextGrid and subtitles, in by_recording/, and for
            intervals.csv, alignments.csv, the CTM files and each utterance's own textgrids/.
        cache: The feature cache's folder.
        lexicon: Pronunciations that add to the model's or replace them, or a file of them.
        language: The language in which numbers are spoken, as a code of num2words such as ``de``.
            By default English, if the lexicon has its numbers.
        guess: Guess the pronunciations of the words that the lexicon lacks, and list them in
            guessed.dict. If False, those words are aligned with a garbage model.
    """
    store = FeatureCache(front_end_of(model), cache, device=model.device)
    if folder := None if output is None else user_path(output):
        check_output(folder, utterances)
        lexicons.check_not_replaced(lexicon, folder)
    model = lexicons.with_lexicon(model, lexicon, to_recognize=False)
    guess = check_flag("guess", guess)
    language = None if language is None else check_language(language)
    features = features_to_score(store, utterances)
    if isinstance(model, Transcriber) and store.front_end.takes_audio:
        outcomes = _transcripts(model, features, utterances, language, guess, folder)
    else:
        outcomes = _whole_frames(model, features, utterances)
    rows = _rows(utterances, outcomes)
    if folder and ProcessGroup.current().is_main:
        write_alignments(rows, folder)
    return [Aligned(utterance, key, *outcome[:2]) for utterance, key, outcome in rows]
