"""Initialisation, EM, discriminative objectives and the gradient loop."""

from hmmtorch.training.adaptation import adapt
from hmmtorch.training.count_updates import CorrectiveCounts, ExtendedBaumWelch
from hmmtorch.training.discriminative import Epoch, Epochs, GradientDescent, fit_discriminative
from hmmtorch.training.em import EM, History, fit
from hmmtorch.training.initialization import Initialization
from hmmtorch.training.mdi import MDI
from hmmtorch.training.objectives import MCE, MMI, BoostedMMI, Corrective, Objective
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
    "Epoch",
    "Epochs",
    "ExtendedBaumWelch",
    "GradientDescent",
    "History",
    "Initialization",
    "Objective",
    "Recipe",
    "Trained",
    "adapt",
    "fit",
    "fit_discriminative",
    "train_recipes",
]
