"""The state graphs of HMMs: dense or banded, sparse, or driven by inputs."""

from hmmtorch.models.transitions.base import Transitions, topology_weights
from hmmtorch.models.transitions.inputs import InputTransitions
from hmmtorch.models.transitions.sparse import SparseTransitions, is_sparse

__all__ = ["InputTransitions", "SparseTransitions", "Transitions", "is_sparse", "topology_weights"]
