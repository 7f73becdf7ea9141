"""HMMs, recognisers of words, and their checkpoints."""

from hmmtorch.models.base import Model, SequenceModel
from hmmtorch.models.checkpoint import load, save
from hmmtorch.models.classifier import Classifier, Decisions
from hmmtorch.models.distance import hmm_distance
from hmmtorch.models.duration_scores import DurationScore
from hmmtorch.models.hmm import HMM
from hmmtorch.models.recognizer import Recognizer
from hmmtorch.models.rejection import MarginRejector, Rejector, ScoreRejector
from hmmtorch.models.semi_markov import SemiMarkovHMM
from hmmtorch.models.templates import TemplateRecognizer
from hmmtorch.models.warping import dtw_distances

__all__ = [
    "HMM",
    "Classifier",
    "Decisions",
    "DurationScore",
    "MarginRejector",
    "Model",
    "Recognizer",
    "Rejector",
    "ScoreRejector",
    "SemiMarkovHMM",
    "SequenceModel",
    "TemplateRecognizer",
    "dtw_distances",
    "hmm_distance",
    "load",
    "save",
]
