"""Forced alignment: finding when each word, phone and state was spoken."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.data import FeatureCache, FeatureSet, Utterance
from hmmtorch.data.formats.audio import duration_of
from hmmtorch.data.locations import PathLike, user_path
from hmmtorch.data.utterance import unique_ids
from hmmtorch.distributed import ProcessGroup
from hmmtorch.errors import InputError
from hmmtorch.evaluation.alignments import write_ctm, write_text_grid
from hmmtorch.evaluation.predictions import write_rows
from hmmtorch.models import Alignment, Decoder
from hmmtorch.workflows.scoring import (
    features_to_score,
    front_end_of,
    predict,
    report_unknown_words,
)
from hmmtorch.workflows.segmenting import in_seconds

log = logging.getLogger(__name__)


class Aligned(NamedTuple):
    """One recording's result.

    Attributes:
        id: Its key in the CTM files, and the name of its TextGrid.
        status: ``ok``; ``poor_fit``, if its transcript is probably wrong; ``recognised``, if it had
            no label and the model's hypothesis was aligned; or the reason that it has no alignment.
        times: Spans in seconds from the start of the recording.
    """

    utterance: Utterance
    id: str
    status: str
    times: Alignment | None


def align_features(
    model: Decoder, features: FeatureSet, utterances: Sequence[Utterance]
) -> tuple[list[Aligned], dict[int, float]]:
    """A row for each of ``utterances``, given their ``features_to_score``, and the misfits."""
    statuses = {index: failure.status for index, failure in features.failures.items()}
    rows = {
        index: row for row, index in enumerate(sorted(set(range(len(utterances))) - {*statuses}))
    }
    labels = {index: utterances[index].label for index in rows}
    if unlabelled := [index for index in rows if labels[index] is None]:
        subset = features.subset(map(rows.__getitem__, unlabelled))
        predictions = predict(model, subset, [utterances[index] for index in unlabelled])
        for index, prediction in zip(unlabelled, predictions, strict=True):
            labels[index] = prediction.predicted
            statuses[index] = prediction.status if prediction.predicted is None else "recognised"
    for index in set(rows) - set(unlabelled):
        labels[index] = model.normalize_transcript(str(labels[index]), to_align=True)
        try:
            model.check_label(str(labels[index]), str(utterances[index].source))
        except InputError as error:
            log.warning("%s", error)
            labels[index], statuses[index] = None, "unknown_label"

    team, wanted = ProcessGroup.current(), [index for index in rows if labels[index] is not None]
    words: dict[Any, Any] = {str(label): label for label in getattr(model, "labels", ())}
    transcripts = [words.get(labels[index], labels[index]) for index in wanted]
    sequences = features.subset(rows[index] for index in wanted)
    speakers = [utterances[index].speaker for index in wanted]
    shard = team.share(sequences and model.adapted_sequences(sequences, speakers, transcripts))
    found = model.align_with_misfits(shard, team.share(transcripts)) if shard else []
    times, misfits = {}, {}
    for index, (frames, misfit) in zip(wanted, team.all_gather(found), strict=True):
        times[index] = frames and Alignment(
            *in_seconds(front_end_of(model), utterances[index], frames)
        )
        if misfit is not None:
            misfits[index] = misfit
        verdict = "poor_fit" if misfits.get(index, 0) > 1 else "ok"
        statuses[index] = statuses.get(index, verdict) if frames else "no_path"
    named = enumerate(zip(utterances, unique_ids(utterances), strict=True))
    return [Aligned(u, key, statuses[i], times.get(i)) for i, (u, key) in named], misfits


def _write(results: Sequence[Aligned], misfits: dict[int, float], folder: Path) -> None:
    done = {row.id: row.times for row in results if row.times}
    tiers = [
        x for x in Alignment._fields if x == "words" or any(getattr(y, x) for y in done.values())
    ]
    for name in Alignment._fields:  # Remove stale files from an earlier run.
        (folder / f"{name}.ctm").unlink(missing_ok=True)
    for name in tiers:
        write_ctm({key: getattr(x, name) for key, x in done.items()}, folder / f"{name}.ctm")
    for row in results:
        grid = folder / "textgrids" / f"{row.id}.TextGrid"
        grid.unlink(missing_ok=True)
        if row.times:
            spans = {name: getattr(row.times, name) for name in tiers}
            write_text_grid(spans, duration_of(row.utterance.source), grid)
    rows = [("path", "id", "status", "misfit")]
    for index, (utterance, key, status, _) in enumerate(results):
        misfit = f"{misfits[index]:.2f}" if index in misfits else ""
        rows.append((utterance.name or str(utterance.path), key, status, misfit))
    write_rows((row[: 3 + bool(misfits)] for row in rows), folder / "alignments.csv")


def align(
    model: Decoder,
    utterances: Sequence[Utterance],
    *,
    output: PathLike | None = None,
    cache: PathLike | None = None,
) -> list[Aligned]:
    """Align each recording with its label or, if it has none, with what the model recognises.

    Args:
        model: A trained model with a front end.
        utterances: The recordings, such as those from ``find_recordings``.
        output: A folder for words.ctm, phones.ctm, states.ctm, textgrids/ and alignments.csv.
        cache: The feature cache's folder.
    """
    store = FeatureCache(front_end_of(model), cache, device=model.device)
    report_unknown_words(model, utterances, None if output is None else user_path(output))
    results, misfits = align_features(model, features_to_score(store, utterances), utterances)
    if output is not None and ProcessGroup.current().is_main:
        _write(results, misfits, user_path(output))
    return results
