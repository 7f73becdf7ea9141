"""Gaussian mixtures inside other emissions, from the flat settings that ``WordModels`` passes.

``options`` are those of ``GaussianMixture``.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from hmmtorch.emissions import PCA, GaussianMixture, Neural, Streams, Transformed
from hmmtorch.emissions.discrete.streams import Columns, stream_columns


def with_network(n_features: int, network: Callable[..., nn.Module], **options: Any) -> Neural:
    """``Neural`` emissions on a mixture base. ``network`` is called with ``n_features=``."""
    module, base = network(n_features=n_features), GaussianMixture(n_features=n_features, **options)
    with torch.no_grad():
        n_outputs = module.eval()(torch.zeros(1, 2, n_features)).shape[-1]
    return Neural(module, base.n_states, n_outputs, base=base)


def in_streams(
    n_features: int,
    feature_kinds: Sequence[str],
    streams: Columns,
    stream_weights: Sequence[float] | None = None,
    **options: Any,
) -> Streams:
    """An independent mixture per feature stream."""
    columns = stream_columns(streams, feature_kinds)
    parts = [GaussianMixture(n_features=len(stream), **options) for stream in columns]
    return Streams(parts, columns, stream_weights, n_features=n_features)


def on_components(n_features: int, n_dimensions: int | None = None, **options: Any) -> Transformed:
    """A mixture over the first ``n_dimensions`` principal components."""
    components = PCA(n_features, n_dimensions)
    return Transformed(components, GaussianMixture(n_features=components.n_outputs, **options))
