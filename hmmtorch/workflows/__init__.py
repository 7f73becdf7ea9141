"""The commands' work, as functions with plain arguments that a notebook can call.

If torch's default process group exists, its processes share the work, and the first one writes.
"""

from hmmtorch.workflows.comparing import Comparison, compare
from hmmtorch.workflows.diagnosis import doctor
from hmmtorch.workflows.scoring import Results, score
from hmmtorch.workflows.setup import WordModels, choose_device, choose_sample_rate
from hmmtorch.workflows.training import System, train

__all__ = [
    "Comparison",
    "Results",
    "System",
    "WordModels",
    "choose_device",
    "choose_sample_rate",
    "compare",
    "doctor",
    "score",
    "train",
]
