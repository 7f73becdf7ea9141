"""Untrained recognizers, which are built once a corpus has given its labels."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
    def build(self, utterances: Sequence[Utterance]) -> Decoder: ...


def bound_emissions(
    front_end: FrontEnd, emissions: Callable[..., Emission], options: Mapping[str, Any]
) -> Callable[[], Emission]:
    """What makes one word's or one unit's emissions. Mistakes show before any audio is read."""
    if "feature_kinds" in inspect.signature(emissions).parameters:
        options = {**options, "feature_kinds": front_end.feature_kinds}
    make = functools.partial(emissions, n_features=front_end.n_features, **options)
    try:
        make()
    except TypeError as error:
        raise InputError(f"The model's settings do not fit its emissions: {error}.") from error
    return make


class _WordBuilder(Builder):
    def __init__(
        self, front_end: FrontEnd, class_priors: Priors, rejector: Rejector | None
    ) -> None:
        if not isinstance(class_priors, Mapping):
            check_choice("class_priors", class_priors, ("uniform", "empirical"))
        self.front_end, self._priors = front_end, class_priors
        self._common: dict[str, Any] = {"front_end": front_end, "rejector": rejector}

    @abstractmethod
    def _classifier(self, labels: list[str], utterances: Sequence[Utterance]) -> Classifier: ...

    def build(self, utterances: Sequence[Utterance]) -> Classifier:
        counts = Counter(str(utterance.label) for utterance in utterances)
        classifier = self._classifier(sorted(counts), utterances)
        if isinstance(self._priors, Mapping):
            classifier.set_class_priors(
                {str(label): prior for label, prior in self._priors.items()}
            )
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
    """Builds a ``Recognizer``. A word whose recordings have segments gets a state for each.

    Args:
        front_end: Makes the features.
        emissions: Called with ``n_features=`` and ``emission_options``, to make one word's. If
            it takes ``feature_kinds``, it gets the front end's.
        topology, max_skip, force_end: As for ``HMM``.
        silence: Add a shared, optional silence state before and after each word, if its model is
            left-to-right and no recording has segments.
        durations: A ``DurationScore``, or what to call in place of ``HMM``, such as
            ``SemiMarkovHMM``.
        models_per_word, scoring, rejector: As for ``Recognizer``.
        class_priors: ``"uniform"``, ``"empirical"`` for the training data's, or each label's.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        emissions: Callable[..., Emission],
        *,
        topology: Any = "left_to_right",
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
        make: Any = HMM if scored else durations
        if not callable(make):
            raise InputError(f"durations must be an option of that group, not {durations!r}.")
        self._hmm_of = functools.partial(
            make, topology=topology, max_skip=max_skip, force_end=force_end
        )
        self._silence = check_flag("silence", silence) and str(topology) == "left_to_right"
        try:
            self._hmm_of(self._emissions())  # Mistakes show before any audio is read.
        except TypeError as error:
            raise InputError(f"The model's settings do not fit its emissions: {error}.") from error
        self._common |= {
            "models_per_word": check_count("models_per_word", models_per_word),
            "scoring": scoring,
            "durations": durations if scored else None,
        }

    def _classifier(self, labels: list[str], utterances: Sequence[Utterance]) -> Recognizer:
        emissions, sizes = self._emissions(), _segment_counts(utterances)
        hmm = self._hmm_of(emissions)
        if sizes and hmm.transitions.width is None:
            raise InputError("Segments are for left-to-right models.")
        if self._silence and not sizes:
            hmm = self._hmm_of(emissions.select(0, emissions.n_states + 2), silence=True)
        hmms = dict.fromkeys(labels, hmm)
        hmms |= {label: self._hmm_of(emissions.select(0, size)) for label, size in sizes.items()}
        return Recognizer.from_hmms(hmms, **self._common)


class WordTemplates(_WordBuilder):
    """Builds a ``TemplateRecognizer``, which takes ``options``. The rest are ``WordModels``'s."""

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
            raise InputError("Templates have no states to give durations to. Use durations=none.")
        if unknown := set(options) - set(constructor_arguments(TemplateRecognizer)):
            raise InputError(f"Templates have no setting {min(unknown)}.")
        self._common |= options

    def _classifier(self, labels: list[str], utterances: Sequence[Utterance]) -> Classifier:
        return TemplateRecognizer(labels, self.front_end.n_features, **self._common)
