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
        Autoregressive,
        Bernoulli,
        Categorical,
        Codebook,
        Emission,
        Gamma,
        GaussianMixture,
        LaplaceMixture,
        Multinomial,
        NegativeBinomial,
        Neural,
        PhonemeQuantized,
        Poisson,
        Quantized,
        Regression,
        SemiContinuous,
        Statistics,
        Streams,
        StudentMixture,
        TemplateStates,
        Transformed,
        VonMises,
        ZeroInflated,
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
    "Autoregressive",
    "Bernoulli",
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
    "Gamma",
    "GaussianMixture",
    "Initialization",
    "InputError",
    "LanguageModel",
    "LaplaceMixture",
    "LargeVocabularyTranscriber",
    "Lexicon",
    "MarginRejector",
    "Multinomial",
    "NegativeBinomial",
    "Neural",
    "Objective",
    "PhonemeQuantized",
    "Poisson",
    "Prior",
    "Quantized",
    "Recognizer",
    "Regression",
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
    "VonMises",
    "ZeroInflated",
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
