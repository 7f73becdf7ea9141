"""Initialisation, EM, discriminative objectives and the gradient loop."""

from hmmtorch.training.em import EM, History, fit
from hmmtorch.training.gradient import Epoch, Epochs, GradientDescent, fit_discriminative
from hmmtorch.training.initialization import Initialization
from hmmtorch.training.objectives import MMI, Objective
from hmmtorch.training.recipes import Recipe, Trained, train_recipes
from hmmtorch.training.smoothing import DeletedInterpolation

__all__ = [
    "EM",
    "MMI",
    "DeletedInterpolation",
    "Epoch",
    "Epochs",
    "GradientDescent",
    "History",
    "Initialization",
    "Objective",
    "Recipe",
    "Trained",
    "fit",
    "fit_discriminative",
    "train_recipes",
]
