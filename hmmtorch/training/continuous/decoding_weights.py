"""Choosing the language model's weight and the insertion penalty on held-out data."""

import numpy as np
import torch

from hmmtorch.batching.batches import Batch, Batches, Words
from hmmtorch.devices import to_device
from hmmtorch.emissions import Statistics
from hmmtorch.models import SentenceDecoder, Transcriber
from hmmtorch.progress import track
from hmmtorch.training.passes import gather, gather_rows

_FACTORS = 2 ** np.linspace(-1.5, 1.5, 7)
_CONFIDENCE_FACTORS = 2 ** np.array([0, 0.5, -0.5, -1, -1.5, -2])  # Of 1 / lm_weight.
_PENALTIES = np.linspace(-3, 3, 7)  # In multiples of lm_weight.


def _decode(model: SentenceDecoder, batch: Batch) -> tuple[list[Words], list[int]]:
    """Each sequence's recognised words, and their errors against its transcript."""
    results = model.search(batch._replace(transcripts=None))
    said = [tuple(word.label for word in x.words) if x else () for x, _ in results]
    pairs = zip(batch.transcripts or (), said, strict=True)
    return said, [model.edit_rules.edits(" ".join(a or ()), " ".join(b)).errors for a, b in pairs]


def _errors(model: SentenceDecoder, batches: Batches) -> float:
    return float(gather_rows(batches, lambda batch: torch.tensor(_decode(model, batch)[1])).sum())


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
    scales = (_CONFIDENCE_FACTORS / model.lm_weight).tolist()

    def squared_errors(batch: Batch) -> Statistics:
        said, word_errors = _decode(model, batch)
        right = [not count for count in word_errors]
        errors = []
        for model.confidence_scale in scales:
            confidences = model._confidences(batch._replace(transcripts=[*said]))
            errors.append(
                sum((x - y) ** 2 for x, y in zip(confidences, right, strict=True) if x is not None)
            )
        return Statistics(errors=to_device(torch.tensor(errors).float(), model.device))

    errors = gather(batches, squared_errors, "Calibrating confidences", progress)["errors"]
    model.confidence_scale = scales[int(errors.argmin())]
