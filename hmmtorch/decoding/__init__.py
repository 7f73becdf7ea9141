"""What continuous speech adds to a model: lexicons, language models, and the graphs they make."""

from hmmtorch.decoding.edits import Edits, Scoring
from hmmtorch.decoding.language_model import LanguageModel
from hmmtorch.decoding.lexicon import Lexicon

__all__ = ["Edits", "LanguageModel", "Lexicon", "Scoring"]
