"""Models: emissions joined to a graph over states."""

from hmmtorch.models.base import Model
from hmmtorch.models.checkpoint import load, save
from hmmtorch.models.hmm import HMM
from hmmtorch.models.recognizer import Recognizer

__all__ = ["HMM", "Model", "Recognizer", "load", "save"]
