"""The command-line tools as Python functions, for notebooks and scripts.

If torch's default process group exists, its processes share the work, and rank 0 writes files.
"""

from hmmtorch.training import EM, Discriminative, Hybrid, Recipe
from hmmtorch.workflows.aligning import align
from hmmtorch.workflows.builders.sentences import DiphoneTemplates, UnitModels
from hmmtorch.workflows.builders.words import WordModels, WordTemplates
from hmmtorch.workflows.comparing import compare, compare_models
from hmmtorch.workflows.diagnosis import doctor
from hmmtorch.workflows.letters import an4_letters
from hmmtorch.workflows.reporting import report
from hmmtorch.workflows.reproducing import Row, Table, reproduce
from hmmtorch.workflows.scoring import score
from hmmtorch.workflows.training import train
from hmmtorch.workflows.trials import Setup

__all__ = [
    "EM",
    "DiphoneTemplates",
    "Discriminative",
    "Hybrid",
    "Recipe",
    "Row",
    "Setup",
    "Table",
    "UnitModels",
    "WordModels",
    "WordTemplates",
    "align",
    "an4_letters",
    "compare",
    "compare_models",
    "doctor",
    "report",
    "reproduce",
    "score",
    "train",
]
