"""Vector quantisation."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor, nn

from hmmtorch.component import Component
from hmmtorch.devices import compute_dtype, to_device, wide
from hmmtorch.emissions.kmeans import lloyd, squared_distances
from hmmtorch.emissions.standardization import deviations, robust_moments
from hmmtorch.errors import InputError, check_choice, check_count, check_number

_SPLIT_DISTANCE = 0.01  # In standardised units.
_ITERATIONS = 50
_INITIALIZATIONS = "splitting", "kmeans"


class Codebook(Component):
    """A vector quantiser: maps each frame to its nearest centroid (Peinado et al., section 2).

    The distance is squared Euclidean, with each feature's term divided by a variance from the data.

    Args:
        n_codes, n_features: The number of centroids, and of features per frame.
        groups: A group label per feature. A group shares its mean variance, which preserves its
            features' relative weights (eq. 1). By default each feature is its own group. A single
            group gives the plain Euclidean distance.
        initialization: ``"splitting"`` repeatedly doubles the centroids, starting from one (LBG).
            ``"kmeans"`` starts from evenly spaced frames of a small subset of the data.

    Example:
        >>> import torch, hmmtorch as ht
        >>> codebook = ht.Codebook(n_codes=2, n_features=1)
        >>> distortions = codebook.fit(torch.tensor([[0.0], [0.2], [5.0], [5.2]]))
        >>> codebook(torch.tensor([[0.3], [4.0]]))
        tensor([0, 1])
    """

    parameter_groups: ClassVar = {"location": "means"}
    center: Tensor
    scale: Tensor

    def __init__(
        self,
        n_codes: int,
        n_features: int,
        *,
        groups: Sequence[str | int] | None = None,
        initialization: str = "splitting",
    ) -> None:
        super().__init__()
        self.n_codes = check_count("n_codes", n_codes)
        self.n_features = check_count("n_features", n_features)
        self.groups = list(range(n_features) if groups is None else groups)
        if len(self.groups) != n_features:
            raise InputError(f"groups must have {n_features} labels (n_features), not {groups!r}.")
        self.initialization = check_choice("initialization", initialization, _INITIALIZATIONS)
        self.location = nn.Parameter(torch.randn(n_codes, n_features))
        self.register_buffer("center", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))

    @property
    def centroids(self) -> Tensor:
        """The centroids ``(n_codes, n_features)``, in the data's units."""
        return self.center + self.scale * self.location

    def distances(self, frames: Tensor) -> Tensor:
        """Differentiable float64 squared distances ``(..., n_codes)`` from each of ``frames``
        ``(..., D)`` to each centroid."""
        return squared_distances(self._weighted(frames), wide(self.location))

    @torch.no_grad()
    def forward(self, frames: Tensor) -> Tensor:
        """The nearest centroid's index ``(...)`` for ``frames`` ``(..., D)``."""
        return self.distances(frames).argmin(-1)

    def soft(self, frames: Tensor, temperature: float = 1.0) -> Tensor:
        """Soft assignments ``(..., n_codes)`` of ``frames`` ``(..., D)``: the softmax of the
        negated distances divided by ``temperature``."""
        temperature = check_number("temperature", temperature, positive=True)
        return (-self.distances(frames) / temperature).softmax(-1).to(compute_dtype(self.location))

    @torch.no_grad()
    def fit(self, frames: Tensor, first: Tensor | None = None) -> list[float]:
        """Estimate the feature scales, and then the centroids by k-means.

        No cell is left empty, unless there are fewer distinct frames than codes.

        Args:
            frames: The training data, ``(N, n_features)``.
            first: The subset that ``"kmeans"`` initialisation starts on, such as one speaker's
                frames. By default, every twentieth frame.

        Returns:
            The mean distortion at each iteration of the final k-means run, on all the frames.
        """
        frames = self._checked("frames", frames)
        mean, variance = robust_moments(frames)
        same = variance.new_tensor([[a == b for b in self.groups] for a in self.groups])
        self.center.copy_(mean)
        self.scale.copy_(deviations(mean, same @ variance / same.sum(1)))
        points = self._weighted(frames)
        if self.initialization == "kmeans":
            part = points[::20] if first is None else self._weighted(self._checked("first", first))
            spaced = torch.arange(1, self.n_codes + 1) * len(part) // self.n_codes - 1
            centres = lloyd(part, part[spaced.clamp(min=0).to(part.device)], _ITERATIONS).centres
        else:
            centres = self._split(points)
        centres, _, distortions = lloyd(points, centres, _ITERATIONS)
        self.location.copy_(centres)
        return distortions

    def _split(self, points: Tensor) -> Tensor:
        """Binary splitting. A partial last round splits the cells with the most distortion."""
        centres = points.mean(0, keepdim=True)
        step = _SPLIT_DISTANCE * torch.eye(self.n_features).to(points)[0]
        while len(centres) < self.n_codes:
            centres, cells, _ = lloyd(points, centres, _ITERATIONS)
            costs = (points - centres[cells]).square().sum(1)
            cell_costs = costs.new_zeros(len(centres)).index_add_(0, cells, costs)
            order = cell_costs.argsort(descending=True)
            split, kept = centres[order].tensor_split([self.n_codes - len(centres)])
            centres = torch.cat([split - step, split + step, kept])
        return centres

    def _checked(self, name: str, values: Tensor) -> Tensor:
        frames = wide(to_device(torch.as_tensor(values), self.location.device))
        if frames.shape[1:] != (self.n_features,) or not len(frames) or not frames.isfinite().all():
            raise InputError(
                f"{name} must be a non-empty (frames, {self.n_features}) array with no NaN or "
                f"infinity; got shape {tuple(frames.shape)}."
            )
        return frames

    def _weighted(self, frames: Tensor) -> Tensor:
        return (wide(frames) - self.center) / self.scale
