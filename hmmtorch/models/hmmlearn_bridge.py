"""Reading hmmlearn's models, by their attributes, so that hmmlearn need not be installed."""

from typing import Any

from hmmtorch.emissions import Categorical, Emission, GaussianMixture
from hmmtorch.errors import InputError


def _gaussian(model: Any) -> Emission:
    # `covars_` expands every form to full matrices, and spherical ones to the wrong shape.
    covariances, form = model._covars_, model.covariance_type
    if form == "spherical":
        covariances = covariances.reshape(model.n_components, -1).mean(1)
    return GaussianMixture.from_parameters(model.means_, covariances, covariance=form)


def _mixture(model: Any) -> Emission:
    form = "state_tied" if model.covariance_type == "tied" else model.covariance_type
    return GaussianMixture.from_parameters(
        model.means_, model.covars_, model.weights_, covariance=form
    )


def _categorical(model: Any) -> Emission:
    return Categorical.from_parameters(model.emissionprob_)


_READERS = {"GaussianHMM": _gaussian, "GMMHMM": _mixture, "CategoricalHMM": _categorical}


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
