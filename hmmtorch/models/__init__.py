"""HMMs, isolated-word and continuous-speech recognisers, and their checkpoints."""

from hmmtorch.decoding.network_units import NetworkUnits  # A checkpoint may name it.
from hmmtorch.models.alignment import Alignment, Word
from hmmtorch.models.base import Decoder, Estimable, HMMStack, SequenceModel
from hmmtorch.models.checkpoint import load, save
from hmmtorch.models.continuous.decoder import SentenceDecoder, Transcript
from hmmtorch.models.continuous.large_vocabulary import LargeVocabularyTranscriber
from hmmtorch.models.continuous.transcriber import Transcriber
from hmmtorch.models.distance import hmm_distance
from hmmtorch.models.hmm import HMM
from hmmtorch.models.second_order import SecondOrderHMM
from hmmtorch.models.semi_markov import SemiMarkovHMM
from hmmtorch.models.templates.recognizer import TemplateRecognizer
from hmmtorch.models.templates.transcriber import TemplateTranscriber
from hmmtorch.models.templates.warping import dtw_distances
from hmmtorch.models.words.classifier import Classifier, Decisions
from hmmtorch.models.words.duration_scores import DurationScore
from hmmtorch.models.words.recognizer import Recognizer
from hmmtorch.models.words.rejection import (
    BackgroundRejector,
    MarginRejector,
    Rejector,
    ScoreRejector,
)
