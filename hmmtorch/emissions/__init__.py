"""Emission modules: each maps frames to a log score for every state."""

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.categorical import Categorical
from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.gaussian import GaussianMixture
from hmmtorch.emissions.heavy_tailed import LaplaceMixture, StudentMixture
from hmmtorch.emissions.quantized import Quantized
from hmmtorch.emissions.semi_continuous import SemiContinuous
from hmmtorch.emissions.statistics import Statistics

__all__ = [
    "Categorical",
    "Codebook",
    "Emission",
    "GaussianMixture",
    "LaplaceMixture",
    "Quantized",
    "SemiContinuous",
    "Statistics",
    "StudentMixture",
]
