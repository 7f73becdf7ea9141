"""The choices made before training: the device, the sample rate and the models' shape."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from hmmtorch.data import Utterance
from hmmtorch.data.audio import sample_rate_of
from hmmtorch.emissions import Emission
from hmmtorch.errors import InputError, check_choice
from hmmtorch.features import FrontEnd
from hmmtorch.models import HMM, Recognizer

_HIGHEST_RATE = 16_000


def choose_device(name: str | torch.device) -> torch.device:
    """The device for ``auto``, ``cpu``, ``cuda`` or ``cuda:N``."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|cuda(:(0|[1-9]\d?))?", str(name)):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}.")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={name} was asked for, but torch sees {torch.cuda.device_count()} CUDA "
            "devices. Use device=cpu or device=auto."
        )
    return device


def choose_sample_rate(utterances: Sequence[Utterance]) -> int:
    """The highest rate that every recording can fill, up to 16 kHz."""
    return min(_HIGHEST_RATE, *(sample_rate_of(utterance.path) for utterance in utterances))


class WordModels:
    """Builds an untrained recognizer, once the corpus has given its labels.

    Args:
        front_end: Makes the features.
        emissions: Called with ``n_features=`` and ``emission_options``, to make one word's.
        topology, max_skip, force_end: As for ``HMM``.
        scoring: As for ``Recognizer``.
        priors: ``"uniform"``, ``"empirical"`` for the training data's, or each label's.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        emissions: Callable[..., Emission],
        *,
        topology: Any = "left_to_right",
        max_skip: int = 0,
        force_end: bool = True,
        scoring: str = "forward",
        priors: str | Mapping[Any, float] = "uniform",
        **emission_options: Any,
    ) -> None:
        self.front_end, self._scoring = front_end, scoring
        try:
            densities = emissions(n_features=front_end.n_features, **emission_options)
        except TypeError as error:
            raise InputError(f"The model's settings do not fit its emissions: {error}.") from error
        self._hmm = HMM(densities, topology, max_skip=max_skip, force_end=force_end)
        if not isinstance(priors, Mapping):
            check_choice("priors", priors, ("uniform", "empirical"))
        self._priors = priors

    def build(self, utterances: Sequence[Utterance]) -> Recognizer:
        counts = Counter(str(utterance.label) for utterance in utterances)
        recognizer = Recognizer(
            self._hmm, sorted(counts), scoring=self._scoring, front_end=self.front_end
        )
        if isinstance(self._priors, Mapping):
            recognizer.set_priors({str(label): prior for label, prior in self._priors.items()})
        elif self._priors == "empirical":
            recognizer.set_priors(counts)
        # Otherwise nearly every confidence would be 1, right or wrong.
        recognizer.set_acoustic_scale(1.0, per_frame=True)
        return recognizer
