"""What continuous speech adds to a model: lexicons, language models, and the graphs they make."""

from hmmtorch.decoding.edits import EditRules, Edits
from hmmtorch.decoding.language_model import LanguageModel
from hmmtorch.decoding.lexicon import Lexicon

__all__ = ["EditRules", "Edits", "LanguageModel", "Lexicon"]
