"""Drawing state paths. The reference is already parallel over time, so it needs no kernel."""

from hmmtorch.kernels.reference.sampling import walk_back

__all__ = ["walk_back"]
