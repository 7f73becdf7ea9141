"""Hidden Markov models as PyTorch modules, trained by EM or discriminatively."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hmmtorch import functional
    from hmmtorch.emissions import (
        Categorical,
        Codebook,
        Emission,
        GaussianMixture,
        LaplaceMixture,
        Quantized,
        SemiContinuous,
        Statistics,
        StudentMixture,
    )
    from hmmtorch.errors import InputError
    from hmmtorch.kernels.backends import use_backend
    from hmmtorch.models import (
        HMM,
        DurationScore,
        MarginRejector,
        Recognizer,
        Rejector,
        ScoreRejector,
        SemiMarkovHMM,
        TemplateRecognizer,
        dtw_distances,
        hmm_distance,
        load,
        save,
    )
    from hmmtorch.training import (
        MMI,
        DeletedInterpolation,
        Initialization,
        Objective,
        fit,
        fit_discriminative,
    )

__version__ = "0.1.0"

__all__ = [
    "HMM",
    "MMI",
    "Categorical",
    "Codebook",
    "DeletedInterpolation",
    "DurationScore",
    "Emission",
    "GaussianMixture",
    "Initialization",
    "InputError",
    "LaplaceMixture",
    "MarginRejector",
    "Objective",
    "Quantized",
    "Recognizer",
    "Rejector",
    "ScoreRejector",
    "SemiContinuous",
    "SemiMarkovHMM",
    "Statistics",
    "StudentMixture",
    "TemplateRecognizer",
    "dtw_distances",
    "fit",
    "fit_discriminative",
    "functional",
    "hmm_distance",
    "load",
    "save",
    "use_backend",
]

_HOMES = ("errors", "kernels.backends", "emissions", "models", "training")
_SUBMODULES = ("data", "evaluation", "features", "functional", "training", "workflows")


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
