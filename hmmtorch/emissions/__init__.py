"""Emission modules: each maps frames to a log score for every state."""

from hmmtorch.emissions.base import Emission
from hmmtorch.emissions.composite import Streams, Transformed
from hmmtorch.emissions.discrete.categorical import Categorical
from hmmtorch.emissions.discrete.codebook import Codebook
from hmmtorch.emissions.discrete.counts import Multinomial, Poisson
from hmmtorch.emissions.discrete.phoneme_codebook import PhonemeQuantized
from hmmtorch.emissions.discrete.quantized import Quantized
from hmmtorch.emissions.discrete.semi_continuous import SemiContinuous
from hmmtorch.emissions.factored_tdnn import FactoredTDNN
from hmmtorch.emissions.gaussian.autoregressive import Autoregressive
from hmmtorch.emissions.gaussian.heavy_tailed import LaplaceMixture, StudentMixture
from hmmtorch.emissions.gaussian.mixture import GaussianMixture
from hmmtorch.emissions.gaussian.regression import Regression
from hmmtorch.emissions.networks import PCA, TDNN
from hmmtorch.emissions.neural import Neural
from hmmtorch.emissions.statistics import Statistics
from hmmtorch.emissions.template_states import TemplateStates
from hmmtorch.emissions.univariate.bernoulli import Bernoulli
from hmmtorch.emissions.univariate.gamma import Gamma
from hmmtorch.emissions.univariate.negative_binomial import NegativeBinomial
from hmmtorch.emissions.univariate.von_mises import VonMises
from hmmtorch.emissions.univariate.zero_inflated import ZeroInflated
