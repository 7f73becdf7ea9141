"""Choosing the language model's weight and the insertion penalty on held-out data."""

from collections.abc import Iterable

import numpy as np
import torch

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.devices import to_device
from hmmtorch.emissions import Statistics
from hmmtorch.models import SentenceDecoder, Transcriber
from hmmtorch.progress import track
from hmmtorch.training.passes import gather, gather_rows

_FACTORS = 2 ** np.linspace(-1.5, 1.5, 7)
_CONFIDENCE_FACTORS = 2 ** np.array([0, 0.5, -0.5, -1, -1.5, -2])  # Of 1 / lm_weight.
_PENALTIES = np.linspace(-3, 3, 7)  # In multiples of lm_weight.


def _n_errors(model: SentenceDecoder, batch: Batch, said: Iterable[Iterable[str]]) -> list[int]:
    """The errors of each sequence's recognised words, against its transcript."""
    pairs = zip(batch.transcripts or (), said, strict=True)
    return [model.edit_rules.edits(" ".join(a or ()), " ".join(b)).errors for a, b in pairs]


def _errors(model: SentenceDecoder, batches: Batches) -> float:
    def count(batch: Batch) -> torch.Tensor:
        results = model.search(batch._replace(transcripts=None))
        said = ([word.label for word in x.words] if x else () for x, _ in results)
        return torch.tensor(_n_errors(model, batch, said))

    return float(gather_rows(batches, count).sum())


@torch.no_grad()
def choose_weights(model: SentenceDecoder, batches: Batches, *, progress: bool) -> None:
    """Tune ``lm_weight``, then ``insertion_penalty``, on a grid around their current values.

    The error counts are smoothed along the grid, since a few hundred words give a noisy curve.
    """
    model.eval()
    for name in ("lm_weight", "insertion_penalty"):
        values = model.lm_weight * (_FACTORS if name == "lm_weight" else _PENALTIES)
        values += model.insertion_penalty * (name != "lm_weight")
        errors = []
        for value in track(values.tolist(), f"Choosing {name}", show=progress):
            model.set_weights(**{name: value})
            errors.append(_errors(model, batches))
        smooth = np.convolve(np.pad(errors, 1, "edge"), [1, 2, 1], "valid")
        # Ties go to the value nearest the current one.
        best = np.lexsort([abs(np.arange(len(values)) - len(values) // 2), smooth])[0]
        model.set_weights(**{name: round(float(values[best]), 2)})


@torch.no_grad()
def choose_confidence_scale(model: Transcriber, batches: Batches, *, progress: bool) -> None:
    """Set the scale whose confidences best predict which held-out sentences are right."""
    scales, search = (_CONFIDENCE_FACTORS / model.lm_weight).tolist(), model.chosen_search()

    def squared_errors(batch: Batch) -> Statistics:
        found, errors = search.decode(scores := model.acoustic_scores(batch)), []
        wrong = _n_errors(model, batch, (x.path.words() if x.path else () for x in found))
        for scale in scales:
            pairs = zip(search.confidences(scores, found, scale), wrong, strict=True)
            errors.append(sum((x - (not y)) ** 2 for (x, _), y in pairs if x is not None))
        return Statistics(errors=to_device(torch.tensor(errors).float(), model.device))

    errors = gather(batches, squared_errors, "Calibrating confidences", progress)["errors"]
    model.confidence_scale = scales[int(errors.argmin())]
