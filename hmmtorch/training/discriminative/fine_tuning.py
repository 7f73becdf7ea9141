"""Training a front end's own weights, for which its features are computed again at each step."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.batching.batches import Batches
from hmmtorch.errors import InputError
from hmmtorch.features import PretrainedFrontEnd


class _FreshFrames(Sequence[Tensor]):
    def __init__(self, features: Any, model: Any) -> None:
        self._features, self._model, self.lengths = features, model, features.lengths

    def __len__(self) -> int:
        return len(self._features)

    def __getitem__(self, index: Any) -> Any:
        return self.take([index])[0]

    def take(self, indices: Sequence[int]) -> list[Tensor]:
        model = self._model
        samples, rates = zip(*map(self._features.waveform_of, indices), strict=True)
        with torch.set_grad_enabled(model.training):
            return model.front_end.extract_between(samples, rates, model.device, model.device)


def through_front_end(model: Any, trained: Collection[str], batches: Batches | None) -> Any:
    """Make ``batches`` recompute their frames, if any front-end weight is among ``trained``."""
    pretrained = isinstance(getattr(model, "front_end", None), PretrainedFrontEnd)
    tuned = pretrained and any(name.startswith("front_end.") for name in trained)
    if batches is None or not tuned:
        return batches
    if not hasattr(batches.source, "waveform_of"):
        raise InputError(
            "tuned_layers needs the audio, so the sequences must come from FeatureCache.features. "
            "A LargeVocabularyTranscriber does not support tuned_layers."
        )
    return batches.with_sequences(_FreshFrames(batches.source, model))
