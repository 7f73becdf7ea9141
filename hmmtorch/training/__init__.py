"""Initialisation, EM, discriminative objectives and the gradient loop."""

from hmmtorch.training.adaptation import adapt
from hmmtorch.training.count_updates import CorrectiveCounts, ExtendedBaumWelch
from hmmtorch.training.discriminative import Discriminative
from hmmtorch.training.em import EM
from hmmtorch.training.fitting import fit, fit_discriminative
from hmmtorch.training.history import Epoch, Epochs, History
from hmmtorch.training.initialization import Initialization
from hmmtorch.training.mdi import MDI
from hmmtorch.training.objectives import MCE, MMI, BoostedMMI, Corrective, Objective
from hmmtorch.training.priors import Prior
from hmmtorch.training.recipes import Recipe, Trained, train_recipes
from hmmtorch.training.smoothing import DeletedInterpolation

__all__ = [
    "EM",
    "MCE",
    "MDI",
    "MMI",
    "BoostedMMI",
    "Corrective",
    "CorrectiveCounts",
    "DeletedInterpolation",
    "Discriminative",
    "Epoch",
    "Epochs",
    "ExtendedBaumWelch",
    "History",
    "Initialization",
    "Objective",
    "Prior",
    "Recipe",
    "Trained",
    "adapt",
    "fit",
    "fit_discriminative",
    "train_recipes",
]
