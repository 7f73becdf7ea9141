"""The state graphs of HMMs: dense or banded, sparse, or driven by inputs."""

from hmmtorch.models.transitions.base import Transitions
from hmmtorch.models.transitions.inputs import InputTransitions

__all__ = ["InputTransitions", "Transitions"]
