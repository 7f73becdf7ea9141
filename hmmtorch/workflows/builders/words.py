"""The ``Builder`` interface, and builders of isolated-word recognisers."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from hmmtorch.batching.sequences import Values
from hmmtorch.component import constructor_arguments
from hmmtorch.data import Utterance
from hmmtorch.emissions import Emission
from hmmtorch.errors import InputError, check_choice, check_count, check_flag
from hmmtorch.features import FrontEnd
from hmmtorch.models import (
    HMM,
    Classifier,
    Decoder,
    DurationScore,
    Recognizer,
    Rejector,
    TemplateRecognizer,
)

Priors = str | Mapping[Any, float]


class Builder(ABC):
    """Builds an untrained model for a corpus."""

    front_end: FrontEnd

    @abstractmethod
    def build(self, utterances: Sequence[Utterance]) -> Decoder:
        """Create an untrained model for the labels of the training ``utterances``."""

    def guesses(self, model: Decoder) -> Mapping[str, Sequence[Sequence[str]]]:
        """Internal: the pronunciations that were guessed in building ``model``."""
        return {}


def bound_emissions(
    front_end: FrontEnd, emissions: Callable[..., Emission], options: Mapping[str, Any]
) -> Callable[[], Emission]:
    """A factory for one word's or unit's emissions, tried once to catch bad settings early."""
    if "feature_kinds" in inspect.signature(emissions).parameters:
        options = {**options, "feature_kinds": front_end.feature_kinds}
    make = functools.partial(emissions, **{"n_features": front_end.n_features, **options})
    try:
        make()
    except TypeError as error:
        raise InputError(f"The model's settings do not fit its emissions: {error}.") from error
    return make


class _WordBuilder(Builder):
    def __init__(self, front_end: FrontEnd, priors: Priors, rejector: Rejector | None) -> None:
        if not isinstance(priors, Mapping):
            check_choice("class_priors", priors, ("uniform", "empirical"))
        self.front_end, self._priors = front_end, priors
        self._common: dict[str, Any] = {"front_end": front_end, "rejector": rejector}

    @abstractmethod
    def _classifier(self, labels: list[str], utterances: Sequence[Utterance]) -> Classifier: ...

    def build(self, utterances: Sequence[Utterance]) -> Classifier:
        counts = Counter(str(utterance.label) for utterance in utterances)
        classifier = self._classifier(sorted(counts), utterances)
        if isinstance(self._priors, Mapping):
            classifier.set_class_priors({str(label): x for label, x in self._priors.items()})
        elif self._priors == "empirical":
            classifier.set_class_priors(counts)
        # Otherwise nearly every confidence would be 1, right or wrong.
        classifier.set_acoustic_scale(1.0, per_frame=True)
        return classifier


def _segment_counts(utterances: Sequence[Utterance]) -> dict[str, int]:
    first: dict[str, Utterance] = {}
    for utterance in utterances:
        if utterance.segments:
            other = first.setdefault(str(utterance.label), utterance)
            if len(other.segments or ()) != len(utterance.segments):
                raise InputError(
                    f"{other.path} and {utterance.path} are both {utterance.label!r}, so they need "
                    "the same number of segments: each is a state of the word's model."
                )
    return {label: len(utterance.segments or ()) for label, utterance in first.items()}


class WordModels(_WordBuilder):
    """Builds an isolated-word ``Recognizer``. A word with labelled segments gets a state for each.

    Args:
        front_end: The feature extractor.
        emissions: A class or factory, such as ``GaussianMixture``, for one word's emissions. It is
            called with the front end's ``n_features`` and, if it takes them, ``feature_kinds``.
        emission_options: Passed to ``emissions``, such as ``n_states`` and ``n_components``.
        topology, max_skip, force_end: As for ``HMM``.
        silence: Add a shared, optional silence state before and after each word, if its model is
            left-to-right and no recording has segments.
        durations: A ``DurationScore``, or a class to use in place of ``HMM``, such as
            ``SemiMarkovHMM``.
        models_per_word, scoring, rejector: As for ``Recognizer``.
        class_priors: ``"uniform"``, ``"empirical"`` (training frequencies), or a prior per label.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        emissions: Callable[..., Emission],
        *,
        topology: str | Values = "left_to_right",
        max_skip: int = 0,
        force_end: bool = True,
        silence: bool = False,
        durations: DurationScore | Callable[..., HMM] | None = None,
        models_per_word: int = 1,
        scoring: str = "forward",
        rejector: Rejector | None = None,
        class_priors: Priors = "uniform",
        **emission_options: Any,
    ) -> None:
        super().__init__(front_end, class_priors, rejector)
        self._emissions = bound_emissions(front_end, emissions, emission_options)
        scored = durations is None or isinstance(durations, DurationScore)
        make = HMM if scored else durations
        if not callable(make):
            raise InputError(
                "durations must be None, a DurationScore or a class such as SemiMarkovHMM, not "
                f"{durations!r}. On the command line, use an option of the durations config group."
            )
        self._hmm_of = functools.partial(
            make, topology=topology, max_skip=max_skip, force_end=force_end
        )
        self._silence = check_flag("silence", silence) and str(topology) == "left_to_right"
        try:
            self._hmm_of(self._emissions())  # Check the settings before any audio is read.
        except TypeError as error:
            raise InputError(f"The model's settings do not fit its emissions: {error}.") from error
        self._common["models_per_word"] = check_count("models_per_word", models_per_word)
        self._common |= {"scoring": scoring, "durations": durations if scored else None}

    def _classifier(self, labels: list[str], utterances: Sequence[Utterance]) -> Recognizer:
        emissions, sizes = self._emissions(), _segment_counts(utterances)
        hmm = self._hmm_of(emissions)
        if sizes and hmm.transitions.width is None:
            raise InputError("Segments need a left-to-right model. Set topology=left_to_right.")
        if self._silence and not sizes:
            hmm = self._hmm_of(emissions.select(0, emissions.n_states + 2), silence=True)
        hmms = dict.fromkeys(labels, hmm)
        hmms |= {label: self._hmm_of(emissions.select(0, size)) for label, size in sizes.items()}
        return Recognizer.from_hmms(hmms, **self._common)


class WordTemplates(_WordBuilder):
    """Builds a ``TemplateRecognizer``, which matches isolated words by dynamic time warping.

    Args:
        front_end, rejector, class_priors: As for ``WordModels``.
        durations: Must be None, since templates have no states.
        options: Passed to ``TemplateRecognizer``.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        *,
        durations: None = None,
        rejector: Rejector | None = None,
        class_priors: Priors = "uniform",
        **options: Any,
    ) -> None:
        super().__init__(front_end, class_priors, rejector)
        if durations is not None:
            raise InputError("Templates do not support duration models. Use durations=none.")
        if unknown := set(options) - set(constructor_arguments(TemplateRecognizer)):
            raise InputError(f"TemplateRecognizer has no setting {min(unknown)!r}.")
        self._common |= options

    def _classifier(self, labels: list[str], utterances: Sequence[Utterance]) -> Classifier:
        return TemplateRecognizer(labels, self.front_end.n_features, **self._common)
