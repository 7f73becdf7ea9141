"""Builders of continuous speech recognisers."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from hmmtorch.component import constructor_arguments
from hmmtorch.data import Language, Utterance
from hmmtorch.decoding import EditRules, LanguageModel, Lexicon
from hmmtorch.decoding.language_model import split_transcript
from hmmtorch.decoding.spelling import Spellings, letters_of
from hmmtorch.emissions import Emission
from hmmtorch.errors import InputError, check_count, check_flag
from hmmtorch.features import FrontEnd
from hmmtorch.models import LargeVocabularyTranscriber, TemplateTranscriber, Transcriber
from hmmtorch.workflows.builders.words import Builder, bound_emissions

log = logging.getLogger(__name__)

_PHONE_STATES, _WORD_STATES = 3, 8
_SEARCH_OPTIONS = "lm_weight", "insertion_penalty", "acoustic_scale", "beam", "max_active"
_N_PROJECTED, _TRAINING_GUESSES, _MANY_WORDS = 40, 2, 200


def _check_no_word_options(durations: Any, rejector: Any) -> None:
    if durations is not None or rejector is not None:
        raise InputError("durations and rejection apply only to isolated words. Set both to none.")


def _edit_rules(language: Language) -> EditRules:
    return EditRules(
        pauses=language.pauses, equivalents=language.equivalents, of_phones=language.of_phones
    )


class UnitModels(Builder):
    """Builds a ``Transcriber`` for continuous speech, with an HMM for each sub-word unit.

    The units are the lexicon's phones. With no lexicon they are words or, with ``guess``, letters.

    Args:
        front_end, emissions: As for ``WordModels``.
        language: The lexicon, language model and phone set, usually ``corpus.language``.
        n_states: States per unit. By default, 3 for a phone and 8 for a word. A cross-word phone
            has 2 if the frames are 20 ms or more apart.
        lm_order: Estimate a language model of this order from the transcripts, instead of using
            ``language``'s. With neither, a bigram is estimated, or a trigram for cross-word models.
        guess: Guess the pronunciations of the transcripts' words that the lexicon lacks. With no
            lexicon, a word's letters are its phones.
        durations, rejector: Must be None. They apply only to isolated words.
        options: ``context``, ``silence_prob``, ``lm_weight``, ``insertion_penalty``, ``beam``,
            ``max_active`` and ``acoustic_scale`` go to ``Transcriber``, and the rest to
            ``emissions``. ``context="cross_word"`` builds a ``LargeVocabularyTranscriber``, and
            adds ``splice``, ``speaker_adaptive`` and ``n_projected``, the dimension after LDA.
            With ``splice=0``, that dimension is capped at one less than the front end's.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        emissions: Callable[..., Emission],
        *,
        language: Language = Language(),  # noqa: B008 (it is immutable)
        n_states: int | None = None,
        lm_order: int | None = None,
        guess: bool = False,
        durations: None = None,
        rejector: None = None,
        **options: Any,
    ) -> None:
        _check_no_word_options(durations, rejector)
        self.front_end, (lexicon, model, encoding) = front_end, language[:3]
        self._lexicon = Lexicon.read(lexicon, encoding=encoding) if lexicon else None
        self._guess = check_flag("guess", guess)
        large = options.get("context") == "cross_word"
        self._model: LanguageModel | int = 2 + large if lm_order is None else lm_order
        if model and lm_order is None:
            self._model = LanguageModel.read(model, encoding=encoding)
        own_names = ("splice", "speaker_adaptive") if large else ("context",)
        names = "silence_prob", *_SEARCH_OPTIONS, *own_names
        self._options = {name: options.pop(name) for name in names if name in options}
        self._class: type[Transcriber] = LargeVocabularyTranscriber if large else Transcriber
        if large:
            del options["context"]
            self._options["n_inputs"] = front_end.n_features
            size = check_count("n_projected", options.pop("n_projected", _N_PROJECTED))
            unspliced = self._options.get("splice") == 0
            options["n_features"] = min(size, front_end.n_features - 1) if unspliced else size
        self._options["edit_rules"] = _edit_rules(language)
        hop_ms = getattr(getattr(front_end, "analysis", None), "hop_ms", 0)
        phone_states = _PHONE_STATES - (large and hop_ms >= 20)  # Many phones last under 60 ms.
        default_states = phone_states if lexicon or guess or language.of_phones else _WORD_STATES
        options["n_states"] = default_states if n_states is None else n_states
        self._emissions = bound_emissions(front_end, emissions, options)

    def build(self, utterances: Sequence[Utterance]) -> Transcriber:
        words = {word for u in utterances for word in split_transcript(u.label or "")}
        known = set(getattr(self._model, "words", words))
        if self._class is Transcriber and (missing := words - known):
            message = (
                "The language model lacks %d training words, such as %r. They cannot be "
                "recognised, and discriminative training skips their sentences."
            )
            log.warning(message, len(missing), min(missing))
        lexicon = self._lexicon_for(utterances) or Lexicon.of_whole_words(words)
        options = {"front_end": self.front_end, **self._options}
        return self._class(self._emissions(), lexicon, self._model, **options)

    def _lexicon_for(self, utterances: Sequence[Utterance]) -> Lexicon | None:
        texts = [split_transcript(utterance.label or "") for utterance in utterances]
        lenient = self._class is not Transcriber  # A cross-word model ignores case and punctuation.
        if not self._guess:
            counts = Counter(x for text in texts for x in text)
            mostly_singletons = 2 * [*counts.values()].count(1) > len(counts)
            if not self._lexicon and len(counts) > _MANY_WORDS and mostly_singletons:
                log.warning(
                    "With no lexicon each word is a unit, but most of the %d words occur only "
                    "once. Set data.lexicon, or model.guess=true to use letters as units.",
                    len(counts),
                )
            return self._lexicon
        spellings = Spellings(self._lexicon.pronunciations if self._lexicon else ())
        words = sorted({x for text in texts for x in (spellings.match(text) if lenient else text)})
        if self._lexicon:
            once = {x.lower() if lenient else x: x for x in words if letters_of(x)}.values()
            return self._lexicon.with_guesses(once, _TRAINING_GUESSES)
        spelt = {x.lower() if lenient else x: letters_of(x) for x in words}
        return Lexicon({word: " ".join(letters) for word, letters in spelt.items() if letters})

    def guesses(self, model: Any) -> dict[str, list[tuple[str, ...]]]:
        given = (self._lexicon or model.lexicon).pronunciations
        return {x: y for x, y in model.lexicon.pronunciations.items() if x not in given}


class DiphoneTemplates(Builder):
    """Builds a ``TemplateTranscriber`` for the phones that the utterances are annotated with.

    Args:
        front_end, language, rejector, durations: As for ``UnitModels``.
        options: Passed to ``TemplateTranscriber``.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        *,
        language: Language = Language(),  # noqa: B008 (it is immutable)
        rejector: None = None,
        durations: None = None,
        **options: Any,
    ) -> None:
        _check_no_word_options(durations, rejector)
        if unknown := set(options) - set(constructor_arguments(TemplateTranscriber)):
            raise InputError(f"TemplateTranscriber has no setting {min(unknown)!r}.")
        self.front_end = front_end
        self._options = {"vowels": language.vowels, "edit_rules": _edit_rules(language), **options}
        self._make(["any"])  # Check the settings before any audio is read.

    def _make(self, phones: list[str]) -> TemplateTranscriber:
        n_features = self.front_end.n_features
        return TemplateTranscriber(phones, n_features, front_end=self.front_end, **self._options)

    def build(self, utterances: Sequence[Utterance]) -> TemplateTranscriber:
        if not (phones := {span.label for u in utterances for span in u.phones or ()}):
            raise InputError("Diphone templates need time-aligned phone labels. Use data=phones.")
        return self._make(sorted(phones))
