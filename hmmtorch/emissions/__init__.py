"""Emission modules: each maps frames to a log score for every state."""

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.categorical import Categorical
from hmmtorch.emissions.gaussian import GaussianMixture
from hmmtorch.emissions.statistics import Statistics

__all__ = ["Categorical", "Emission", "GaussianMixture", "Statistics"]
