"""Hidden Markov models as PyTorch modules, trained by EM or discriminatively."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hmmtorch import functional
    from hmmtorch.emissions import Categorical, Emission, GaussianMixture, Statistics
    from hmmtorch.errors import InputError
    from hmmtorch.kernels.backends import use_backend
    from hmmtorch.models import HMM, Recognizer, load, save
    from hmmtorch.training import MMI, Initialization, Objective, fit, fit_discriminative

__version__ = "0.1.0"

__all__ = [
    "HMM",
    "MMI",
    "Categorical",
    "Emission",
    "GaussianMixture",
    "Initialization",
    "InputError",
    "Objective",
    "Recognizer",
    "Statistics",
    "fit",
    "fit_discriminative",
    "functional",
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
