"""The commands' work, as functions with plain arguments that a notebook can call.

If torch's default process group exists, its processes share the work, and the first one writes.
"""

from hmmtorch.workflows.aligning import Aligned, align
from hmmtorch.workflows.builders import WordModels, WordTemplates
from hmmtorch.workflows.comparing import Comparison, compare
from hmmtorch.workflows.diagnosis import doctor
from hmmtorch.workflows.letters import an4_letters
from hmmtorch.workflows.reproducing import Reproduction, Row, Table, reproduce
from hmmtorch.workflows.scoring import Results, score
from hmmtorch.workflows.sentence_builders import DiphoneTemplates, UnitModels
from hmmtorch.workflows.setup import choose_device, choose_sample_rate
from hmmtorch.workflows.training import System, train
from hmmtorch.workflows.trials import Setup

__all__ = [
    "Aligned",
    "Comparison",
    "DiphoneTemplates",
    "Reproduction",
    "Results",
    "Row",
    "Setup",
    "System",
    "Table",
    "UnitModels",
    "WordModels",
    "WordTemplates",
    "align",
    "an4_letters",
    "choose_device",
    "choose_sample_rate",
    "compare",
    "doctor",
    "reproduce",
    "score",
    "train",
]
