"""Conversion to and from hmmlearn. Reading a model uses its attributes, and needs no import."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from hmmtorch.emissions import Categorical, Emission, GaussianMixture, Multinomial, Poisson
from hmmtorch.errors import InputError, import_extra


def _gaussian(model: Any) -> Emission:
    # `covars_` expands every form to full matrices, and spherical ones to the wrong shape.
    covariances, form = model._covars_, model.covariance_type
    if form == "spherical":
        covariances = covariances.reshape(model.n_components, -1).mean(1)
    return GaussianMixture.from_parameters(model.means_, covariances, covariance=form)


def _mixture(model: Any) -> Emission:
    form = "state_tied" if model.covariance_type == "tied" else model.covariance_type
    parameters = model.means_, model.covars_, model.weights_
    return GaussianMixture.from_parameters(*parameters, covariance=form)


def _multinomial(model: Any) -> Emission:
    n_trials = np.max(1 if model.n_trials is None else model.n_trials)
    return Multinomial.from_parameters(model.emissionprob_, n_trials=max(1, int(n_trials)))


_READERS = {
    "GaussianHMM": _gaussian,
    "GMMHMM": _mixture,
    "CategoricalHMM": lambda model: Categorical.from_parameters(model.emissionprob_),
    "MultinomialHMM": _multinomial,
    "PoissonHMM": lambda model: Poisson.from_parameters(model.lambdas_),
}


def emissions_of(model: Any) -> Emission:
    """The emissions of a fitted hmmlearn model."""
    name = next((cls.__name__ for cls in type(model).__mro__ if cls.__name__ in _READERS), None)
    if name is None:
        raise InputError(f"from_hmmlearn takes {', '.join(_READERS)}, not {type(model).__name__}.")
    try:
        _ = model.startprob_, model.transmat_
        return _READERS[name](model)
    except AttributeError as error:
        raise InputError(f"The {name} is not fitted: {error}.") from error


def _array(tensor: Tensor) -> NDArray[np.float64]:
    return tensor.double().numpy(force=True).copy()


def _normalized(probabilities: Tensor) -> NDArray[np.float64]:
    """Renormalise in float64, since hmmlearn rejects rows with float32 rounding error."""
    return _array(probabilities.double() / probabilities.double().sum(-1, keepdim=True))


def _export_gaussians(mixture: GaussianMixture) -> tuple[str, dict[str, Any], dict[str, Any]]:
    form = mixture.covariance
    means, covariances = _array(mixture.means), _array(mixture.covariances)
    covariances = covariances[..., 0] if form == "spherical" else covariances
    if mixture.n_components == 1:
        form = {"diagonal": "diag", "state_tied": "full"}.get(form, form)
        covars = covariances[0, 0] if form == "tied" else covariances[:, 0]
        return "GaussianHMM", {"covariance_type": form}, {"means_": means[:, 0], "covars_": covars}
    form = {"diagonal": "diag", "state_tied": "tied"}.get(form, form)
    covars = covariances[:, 0] if form == "tied" else covariances
    values = {"means_": means, "covars_": covars, "weights_": _normalized(mixture.weights)}
    return "GMMHMM", {"covariance_type": form, "n_mix": mixture.n_components}, values


def _export(emissions: Any) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The name of the hmmlearn class, its constructor arguments and its fitted attributes."""
    if type(emissions) is GaussianMixture:
        return _export_gaussians(emissions)
    if type(emissions) is Poisson:
        return "PoissonHMM", {}, {"lambdas_": _array(emissions.rates)}
    if type(emissions) in (Categorical, Multinomial):
        table = _normalized(emissions.probabilities)
        values = {"n_features": table.shape[1], "emissionprob_": table}
        trials = {"n_trials": emissions.n_trials or 1} if type(emissions) is Multinomial else {}
        return f"{type(emissions).__name__}HMM", trials, values
    raise InputError(f"hmmlearn has no equivalent of {type(emissions).__name__} emissions.")


def model_of(emissions: Emission, transition_probs: Tensor, start_probs: Tensor) -> Any:
    """An hmmlearn model whose ``fit`` continues from these parameters.

    To fit a ``MultinomialHMM`` to other numbers of trials, first set its ``n_trials`` to None.
    """
    name, options, values = _export(copy.deepcopy(emissions).double())
    kind = getattr(import_extra("hmmlearn.hmm", "hmmlearn"), name)
    model = kind(emissions.n_states, init_params="", **options)
    graph = {"transmat_": _normalized(transition_probs), "startprob_": _normalized(start_probs)}
    for attribute, value in ({"n_features": emissions.n_features} | values | graph).items():
        setattr(model, attribute, value)
    return model
