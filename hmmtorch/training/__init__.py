"""The EM and discriminative loops. Importing this registers each model family's trainer."""

from hmmtorch.training.adaptation import adapt
from hmmtorch.training.continuous.stages import LargeVocabularyTrainer
from hmmtorch.training.continuous.trainer import TranscriberTrainer
from hmmtorch.training.discriminative.count_updates import CorrectiveCounts, ExtendedBaumWelch
from hmmtorch.training.discriminative.loop import Discriminative
from hmmtorch.training.discriminative.mdi import MDI
from hmmtorch.training.discriminative.objectives import MCE, MMI, BoostedMMI, Corrective, Objective
from hmmtorch.training.fitting import fit, fit_discriminative
from hmmtorch.training.history import Epoch, Epochs, History
from hmmtorch.training.hybrid.stage import Hybrid
from hmmtorch.training.ml.em import EM
from hmmtorch.training.ml.initialization import Initialization
from hmmtorch.training.ml.priors import Prior
from hmmtorch.training.ml.smoothing import DeletedInterpolation
from hmmtorch.training.mmi_loss import MMILoss
from hmmtorch.training.recipes import Recipe, Trained, train_recipes
from hmmtorch.training.templates.diphones import DiphoneTrainer
from hmmtorch.training.templates.words import WordTemplateTrainer
from hmmtorch.training.trainer import Trainer
from hmmtorch.training.words.trainer import WordTrainer
