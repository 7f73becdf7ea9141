"""Hidden Markov models as PyTorch modules, trained by EM or discriminatively."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hmmtorch import functional as functional
    from hmmtorch.component import Component as Component
    from hmmtorch.curves import log_to_tensorboard as log_to_tensorboard
    from hmmtorch.decoding import (
        EditRules as EditRules,
        LanguageModel as LanguageModel,
        Lexicon as Lexicon,
    )
    from hmmtorch.emissions import (
        PCA as PCA,
        TDNN as TDNN,
        Autoregressive as Autoregressive,
        Bernoulli as Bernoulli,
        Categorical as Categorical,
        Codebook as Codebook,
        Emission as Emission,
        FactoredTDNN as FactoredTDNN,
        Gamma as Gamma,
        GaussianMixture as GaussianMixture,
        LaplaceMixture as LaplaceMixture,
        Multinomial as Multinomial,
        NegativeBinomial as NegativeBinomial,
        Neural as Neural,
        PhonemeQuantized as PhonemeQuantized,
        Poisson as Poisson,
        Quantized as Quantized,
        Regression as Regression,
        SemiContinuous as SemiContinuous,
        Statistics as Statistics,
        Streams as Streams,
        StudentMixture as StudentMixture,
        TemplateStates as TemplateStates,
        Transformed as Transformed,
        VonMises as VonMises,
        ZeroInflated as ZeroInflated,
    )
    from hmmtorch.errors import InputError as InputError
    from hmmtorch.kernels.backends import use_backend as use_backend
    from hmmtorch.models import (
        HMM as HMM,
        BackgroundRejector as BackgroundRejector,
        DurationScore as DurationScore,
        LargeVocabularyTranscriber as LargeVocabularyTranscriber,
        MarginRejector as MarginRejector,
        Recognizer as Recognizer,
        Rejector as Rejector,
        ScoreRejector as ScoreRejector,
        SecondOrderHMM as SecondOrderHMM,
        SemiMarkovHMM as SemiMarkovHMM,
        SequenceModel as SequenceModel,
        TemplateRecognizer as TemplateRecognizer,
        TemplateTranscriber as TemplateTranscriber,
        Transcriber as Transcriber,
        dtw_distances as dtw_distances,
        hmm_distance as hmm_distance,
        load as load,
        save as save,
    )
    from hmmtorch.training import (
        MCE as MCE,
        MDI as MDI,
        MMI as MMI,
        BoostedMMI as BoostedMMI,
        Corrective as Corrective,
        CorrectiveCounts as CorrectiveCounts,
        DeletedInterpolation as DeletedInterpolation,
        ExtendedBaumWelch as ExtendedBaumWelch,
        Initialization as Initialization,
        MMILoss as MMILoss,
        Objective as Objective,
        Prior as Prior,
        Trainer as Trainer,
        adapt as adapt,
        fit as fit,
        fit_discriminative as fit_discriminative,
    )

__version__ = "0.1.0"

# The public names, by the module that exports them.
_HOMES = {
    "component": "Component",
    "curves": "log_to_tensorboard",
    "decoding": "EditRules LanguageModel Lexicon",
    "emissions": """PCA TDNN Autoregressive Bernoulli Categorical Codebook Emission FactoredTDNN
        Gamma GaussianMixture LaplaceMixture Multinomial NegativeBinomial Neural
        PhonemeQuantized Poisson Quantized Regression SemiContinuous Statistics
        Streams StudentMixture TemplateStates Transformed VonMises ZeroInflated""",
    "errors": "InputError",
    "kernels.backends": "use_backend",
    "models": """HMM BackgroundRejector DurationScore LargeVocabularyTranscriber MarginRejector
        Recognizer Rejector ScoreRejector SecondOrderHMM SemiMarkovHMM SequenceModel
        TemplateRecognizer TemplateTranscriber Transcriber dtw_distances hmm_distance load save""",
    "training": """MCE MDI MMI BoostedMMI Corrective CorrectiveCounts DeletedInterpolation
        ExtendedBaumWelch Initialization MMILoss Objective Prior Trainer adapt fit
        fit_discriminative""",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_SUBMODULES = "data", "features", "functional", "plots", "sklearn", "workflows"

if not TYPE_CHECKING:  # A type checker takes the public names from the imports above.
    __all__ = sorted([*_HOME_OF, "functional"])


def __getattr__(name: str) -> Any:
    """Import on first use, so that ``hmmtorch --help`` does not wait for torch."""
    if name in _SUBMODULES:
        return importlib.import_module(f"hmmtorch.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hmmtorch' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"hmmtorch.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*_HOME_OF, *_SUBMODULES})
