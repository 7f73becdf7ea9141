"""The words of some transcripts, and how each may be pronounced."""

import logging
import math
import re
from collections.abc import Sequence

from hmmtorch.decoding.compiler import GraphCompiler
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.decoding.lexical_tree import Phones
from hmmtorch.decoding.spelling import is_markup
from hmmtorch.decoding.stress import nearest_phone, stress_families
from hmmtorch.decoding.tokens import TextToken, tokenize
from hmmtorch.models.continuous.transcriber import Transcriber

log = logging.getLogger(__name__)

_ENGLISH = "one", "two", "five"
_GUESS_ODDS = 0.5  # Of each guess, against the one before it.


class Vocabulary:
    """The tokens of ``transcripts``, and their pronunciations under ``model``.

    Args:
        language: The language of numbers. By default English, if the lexicon has English numbers.
        guess: Guess the pronunciations of the words that the lexicon lacks.

    Attributes:
        transcripts: Each transcript's tokens.
        missing: Each transcript's words that the lexicon lacks, except those that spell numbers.
        guesses: The pronunciations that were guessed for each word, the likeliest first.
    """

    def __init__(
        self, model: Transcriber, transcripts: Sequence[str], language: str | None, guess: bool
    ) -> None:
        self._model, self._counts = model, model.word_counts
        self._known = known = model.lexicon.pronunciations
        if not (language or model.edit_rules.of_phones):
            language = "en" if set(model.lexicon.match(_ENGLISH)) <= known.keys() else language
        self._families = stress_families(model.units.phones)
        tokens = [self._tokens(transcript, language) for transcript in transcripts]
        every_token = [token for own in tokens for token in own]
        needed = {x for token in every_token for x in self._lacking(token, token.readings)}
        numbers = sorted(x for x in needed if re.search(r"\d", x) and not is_markup(x))
        if numbers and not language:
            message = "To align numbers such as %r, set language=, as in language=de."
            log.warning(message, numbers[0])
        spelt = guess and needed and any(y != [(x,)] for x, y in known.items())
        lexicon = model.lexicon.with_guesses(sorted(needed)) if spelt else model.lexicon
        self.guesses = {x: y for x in sorted(needed) if (y := lexicon.pronunciations.get(x))}
        parts = lexicon, model.units, model.silence_prob, model.unseen_phones
        self._compiler = GraphCompiler(*parts)
        self.transcripts = [[*map(self._speakable, own)] for own in tokens]
        self.missing = [[x for token in own for x in self._missing(token)] for own in tokens]

    def _tokens(self, transcript: str, language: str | None) -> list[TextToken]:
        model, words = self._model, split_transcript(transcript)
        if model.edit_rules.of_phones:
            return [TextToken(x, f"{x} ", [(x,)]) for x in words]
        tokens = tokenize(" ".join(words), model.lexicon, language)
        phones = [nearest_phone(x, self._families) for x in words]
        if all(phones) and any(self._lacking(x, x.readings) for x in tokens):
            pairs = zip(words, phones, strict=True)
            return [TextToken(word, f"{word} ", [(str(phone),)], True) for word, phone in pairs]
        return tokens

    def _lacking(self, token: TextToken, readings: Sequence[Sequence[str]]) -> list[str]:
        return [] if token.is_phone else [x for y in readings for x in y if x not in self._known]

    def _missing(self, token: TextToken) -> list[str]:
        return self._lacking(token, token.readings) if len(token.readings) == 1 else []

    def _speakable(self, token: TextToken) -> TextToken:
        """``token`` with only its fully pronounceable readings or, with none, its first."""
        full = [x for x in token.readings if self.guesses.keys() >= {*self._lacking(token, [x])}]
        return token._replace(readings=full or token.readings[:1])

    def check(self, tokens: Sequence[TextToken], where: str) -> None:
        """Raise ``InputError`` if a word has no phones and the model has no garbage model."""
        words = (x for token in tokens for x in self._lacking(token, token.readings))
        self._model.check_transcript([x for x in words if x not in self.guesses], where)

    def pronunciations(self, token: TextToken, word: str) -> dict[Phones, float]:
        """The pronunciations of ``word`` in ``token``, each with a log weight. The best has 0."""
        if token.is_phone:
            return {(word,): 0.0}
        variants = self._compiler.pronunciations(word)
        if word in self.guesses:
            return {x: n * math.log(_GUESS_ODDS) for n, x in enumerate(variants)}
        return self._counts.log_weights(word, variants)
