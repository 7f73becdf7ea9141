"""Lexicons, language models, decoding graphs and error counting for continuous speech."""

from hmmtorch.decoding.edits import EditRules, Edits
from hmmtorch.decoding.language_model import LanguageModel
from hmmtorch.decoding.lexicon import Lexicon

__all__ = ["EditRules", "Edits", "LanguageModel", "Lexicon"]
