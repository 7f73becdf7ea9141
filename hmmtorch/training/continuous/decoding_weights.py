"""Choosing the language model's weight and the insertion penalty on held-out data."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.models import SentenceDecoder
from hmmtorch.progress import track
from hmmtorch.training.passes import gather_rows

_FACTORS = 2 ** np.linspace(-1.5, 1.5, 7)
_PENALTIES = np.linspace(-3, 3, 7)  # In multiples of lm_weight.


def _errors(model: SentenceDecoder, batches: Batches) -> float:
    def count(batch: Batch) -> Tensor:
        results = model.search(batch._replace(transcripts=None))
        hypotheses = (" ".join(word.label for word in x.words) if x else "" for x, _ in results)
        pairs = zip(batch.transcripts or (), hypotheses, strict=True)
        return torch.tensor([model.edit_rules.edits(" ".join(a or ()), b).errors for a, b in pairs])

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
