"""Hidden Markov models as PyTorch modules, trained by EM or discriminatively."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hmmtorch import functional
    from hmmtorch.component import Component
    from hmmtorch.curves import log_to_tensorboard
    from hmmtorch.decoding import EditRules, LanguageModel, Lexicon
    from hmmtorch.emissions import (
        PCA,
        TDNN,
        Categorical,
        Codebook,
        Emission,
        GaussianMixture,
        LaplaceMixture,
        Multinomial,
        Neural,
        PhonemeQuantized,
        Poisson,
        Quantized,
        SemiContinuous,
        Statistics,
        Streams,
        StudentMixture,
        TemplateStates,
        Transformed,
    )
    from hmmtorch.errors import InputError
    from hmmtorch.kernels.backends import use_backend
    from hmmtorch.models import (
        HMM,
        DurationScore,
        LargeVocabularyTranscriber,
        MarginRejector,
        Recognizer,
        Rejector,
        ScoreRejector,
        SecondOrderHMM,
        SemiMarkovHMM,
        SequenceModel,
        TemplateRecognizer,
        TemplateTranscriber,
        Transcriber,
        dtw_distances,
        hmm_distance,
        load,
        save,
    )
    from hmmtorch.training import (
        MCE,
        MDI,
        MMI,
        BoostedMMI,
        Corrective,
        CorrectiveCounts,
        DeletedInterpolation,
        ExtendedBaumWelch,
        Initialization,
        Objective,
        Prior,
        Trainer,
        adapt,
        fit,
        fit_discriminative,
    )

__version__ = "0.1.0"

__all__ = [
    "HMM",
    "MCE",
    "MDI",
    "MMI",
    "PCA",
    "TDNN",
    "BoostedMMI",
    "Categorical",
    "Codebook",
    "Component",
    "Corrective",
    "CorrectiveCounts",
    "DeletedInterpolation",
    "DurationScore",
    "EditRules",
    "Emission",
    "ExtendedBaumWelch",
    "GaussianMixture",
    "Initialization",
    "InputError",
    "LanguageModel",
    "LaplaceMixture",
    "LargeVocabularyTranscriber",
    "Lexicon",
    "MarginRejector",
    "Multinomial",
    "Neural",
    "Objective",
    "PhonemeQuantized",
    "Poisson",
    "Prior",
    "Quantized",
    "Recognizer",
    "Rejector",
    "ScoreRejector",
    "SecondOrderHMM",
    "SemiContinuous",
    "SemiMarkovHMM",
    "SequenceModel",
    "Statistics",
    "Streams",
    "StudentMixture",
    "TemplateRecognizer",
    "TemplateStates",
    "TemplateTranscriber",
    "Trainer",
    "Transcriber",
    "Transformed",
    "adapt",
    "dtw_distances",
    "fit",
    "fit_discriminative",
    "functional",
    "hmm_distance",
    "load",
    "log_to_tensorboard",
    "save",
    "use_backend",
]

_HOMES = (
    "errors",
    "component",
    "curves",
    "kernels.backends",
    "decoding",
    "emissions",
    "models",
    "training",
)
_SUBMODULES = (
    "data",
    "features",
    "functional",
    "plots",
    "sklearn",
    "workflows",
)


def __getattr__(name: str) -> Any:
    """Import on first use, so that ``hmmtorch --help`` does not wait for torch."""
    if name in _SUBMODULES:
        return importlib.import_module(f"hmmtorch.{name}")
    for home in _HOMES if name in __all__ else ():
        module = importlib.import_module(f"hmmtorch.{home}")
        if hasattr(module, name):
            globals()[name] = getattr(module, name)
            return globals()[name]
    raise AttributeError(f"module 'hmmtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES})
