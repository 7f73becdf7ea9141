"""HMMs, recognisers of words, and their checkpoints."""

from hmmtorch.models.alignment import Alignment
from hmmtorch.models.base import Decoder, Estimable, HMMStack, SequenceModel
from hmmtorch.models.checkpoint import load, save
from hmmtorch.models.classifier import Classifier, Decisions
from hmmtorch.models.distance import hmm_distance
from hmmtorch.models.duration_scores import DurationScore
from hmmtorch.models.hmm import HMM
from hmmtorch.models.recognizer import Recognizer
from hmmtorch.models.rejection import MarginRejector, Rejector, ScoreRejector
from hmmtorch.models.second_order import SecondOrderHMM
from hmmtorch.models.semi_markov import SemiMarkovHMM
from hmmtorch.models.sentences import SentenceDecoder, Transcript
from hmmtorch.models.template_transcriber import TemplateTranscriber
from hmmtorch.models.templates import TemplateRecognizer
from hmmtorch.models.transcriber import Transcriber
from hmmtorch.models.warping import dtw_distances

__all__ = [
    "HMM",
    "Alignment",
    "Classifier",
    "Decisions",
    "Decoder",
    "DurationScore",
    "Estimable",
    "HMMStack",
    "MarginRejector",
    "Recognizer",
    "Rejector",
    "ScoreRejector",
    "SecondOrderHMM",
    "SemiMarkovHMM",
    "SentenceDecoder",
    "SequenceModel",
    "TemplateRecognizer",
    "TemplateTranscriber",
    "Transcriber",
    "Transcript",
    "dtw_distances",
    "hmm_distance",
    "load",
    "save",
]
