"""Emission modules: each maps frames to a log score for every state."""

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.categorical import Categorical
from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.composite import Streams, Transformed
from hmmtorch.emissions.counts import Multinomial, Poisson
from hmmtorch.emissions.gaussian import GaussianMixture
from hmmtorch.emissions.heavy_tailed import LaplaceMixture, StudentMixture
from hmmtorch.emissions.networks import PCA, TDNN
from hmmtorch.emissions.neural import Neural
from hmmtorch.emissions.phoneme_codebook import PhonemeQuantized
from hmmtorch.emissions.quantized import Quantized
from hmmtorch.emissions.semi_continuous import SemiContinuous
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.template_states import TemplateStates

__all__ = [
    "PCA",
    "TDNN",
    "Categorical",
    "Codebook",
    "Emission",
    "GaussianMixture",
    "LaplaceMixture",
    "Multinomial",
    "Neural",
    "PhonemeQuantized",
    "Poisson",
    "Quantized",
    "SemiContinuous",
    "Statistics",
    "Streams",
    "StudentMixture",
    "TemplateStates",
    "Transformed",
]
