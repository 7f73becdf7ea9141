"""From audio to feature frames. The parts work on padded batches, on any device."""

from hmmtorch.features.averaging import FrameAveraging
from hmmtorch.features.deltas import Deltas
from hmmtorch.features.endpoints import Endpointer
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.lpc import LPC
from hmmtorch.features.mel_bands import MelBands
from hmmtorch.features.mfcc import MFCC
from hmmtorch.features.normalization import MeanNormalization
from hmmtorch.features.pitch import Pitch
from hmmtorch.features.pretrained import PretrainedFrontEnd
from hmmtorch.features.ready import ReadyFeatures

__all__ = [
    "LPC",
    "MFCC",
    "Deltas",
    "Endpointer",
    "FrameAveraging",
    "FrontEnd",
    "MeanNormalization",
    "MelBands",
    "Pitch",
    "PretrainedFrontEnd",
    "ReadyFeatures",
]
