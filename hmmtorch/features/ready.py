"""The front end of a model whose features are precomputed."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hmmtorch.component import Component
from hmmtorch.errors import InputError, check_count
from hmmtorch.features.front_end import FrontEnd


class ReadyFeatures(FrontEnd):
    """Passes precomputed features, ``n_features`` per frame, through unchanged."""

    takes_audio = False

    def __init__(self, n_features: int) -> None:
        Component.__init__(self)
        self._kinds = ["feature"] * check_count("n_features", n_features)
        self.sample_rate, self.endpointer = 1, None

    @property
    def feature_kinds(self) -> list[str]:
        return self._kinds

    def frame_clock(self, waveform: Any, sample_rate: int) -> tuple[float, float]:
        raise InputError("Precomputed features have no frame times. Use a model trained on audio.")

    def extract(
        self,
        waveforms: Sequence[Any],
        sample_rate: int | Sequence[int],
        *,
        device: str | torch.device = "cpu",
    ) -> list[Tensor]:
        return [torch.tensor(frames, dtype=torch.float32) for frames in waveforms]
