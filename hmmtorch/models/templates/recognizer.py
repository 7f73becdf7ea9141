"""Isolated-word recognition by dynamic time warping (Rabiner et al., section 4.1)."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from hmmtorch.batching.batches import Batch, Check
from hmmtorch.component import constructor_arguments
from hmmtorch.devices import compute_dtype, to_device, wide
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.errors import InputError, check_choice, check_count, check_flag
from hmmtorch.features import FrontEnd
from hmmtorch.functional.warping import STEPS
from hmmtorch.models.templates.warping import per_step, warp_totals
from hmmtorch.models.words.classifier import Classifier, Label, vocabulary
from hmmtorch.models.words.rejection import Rejector


class TemplateRecognizer(Classifier):
    """A DTW recogniser with several templates per label, which ``fit`` finds by clustering.

    A word's score is minus its DTW distance per warping step, times the sequence's length.
    Distances are between standardised features.

    Args:
        labels: The vocabulary, as strings or integers.
        n_features: The number of features per frame.
        n_templates: The maximum number of templates per word.
        n_neighbors: A word's distance is the mean over this many of its nearest templates.
        steps, squared: As for ``dtw_distances``.
        averaging_iter: Iterations of DTW barycentre averaging, which moves a template to the mean
            of the frames aligned with it. With 0, a template is its cluster's medoid.
        sizes: For each word, its templates' lengths in frames. ``fit`` sets them.
        class_priors, rejector, front_end: As for ``Recognizer``.

    Example:
        >>> import torch, hmmtorch as ht
        >>> synthetic = [torch.linspace(0, 1, 20), torch.linspace(1, 0, 20)]
        >>> recognizer = ht.TemplateRecognizer(["rise", "fall"], n_features=1)
        >>> history = ht.fit(recognizer, synthetic, ["rise", "fall"], progress=False)
        >>> recognizer.predict([torch.linspace(1, 0, 30)])
        ['fall']
    """

    parameter_groups: ClassVar = {"location": "means"}
    center: Tensor
    scale: Tensor

    def __init__(
        self,
        labels: Sequence[Label],
        n_features: int,
        *,
        n_templates: int = 12,
        n_neighbors: int = 2,
        steps: str = "symmetric",
        squared: bool = True,
        averaging_iter: int = 2,
        sizes: Sequence[Sequence[int]] = (),
        class_priors: Mapping[Any, float] | None = None,
        rejector: Rejector | None = None,
        front_end: FrontEnd | None = None,
    ) -> None:
        super().__init__()
        self.labels = vocabulary(labels)
        self.n_features = check_count("n_features", n_features)
        self.n_templates = check_count("n_templates", n_templates)
        self.n_neighbors = check_count("n_neighbors", n_neighbors)
        self.steps = check_choice("steps", steps, STEPS)
        self.squared = check_flag("squared", squared)
        self.averaging_iter = check_count("averaging_iter", averaging_iter, minimum=0)
        self.register_buffer("center", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
        self.set_templates([[torch.zeros(size, n_features) for size in word] for word in sizes])
        self._set_up(self.center, class_priors, rejector, front_end)

    def settings(self) -> dict[str, Any]:
        names = constructor_arguments(type(self))
        return {x: getattr(self, x) for x in names if x != "class_priors"}

    @property
    def device(self) -> torch.device:
        return self.center.device

    @property
    def initialized(self) -> bool:
        return bool(self.sizes)

    @property
    def max_frames(self) -> float:
        return 2 * self.location.shape[1] - 1 if self.steps == "limited" else math.inf

    def templates(self, label: Label) -> list[Tensor]:
        """The templates of ``label``, each ``(U, D)``, in the original feature scale."""
        (word,) = self._indices([label])
        rows = self.location.detach()[sum(map(len, self.sizes[:word])) :]
        return [self.center + self.scale * rows[i, :n] for i, n in enumerate(self.sizes[word])]

    def set_templates(self, templates: Sequence[Sequence[Tensor]]) -> None:
        """Set ``templates``: for each label in order, its unstandardised ``(U, D)`` tensors."""
        if templates and (len(templates) != len(self.labels) or not all(map(len, templates))):
            raise InputError(f"Each of the {len(self.labels)} labels needs at least one template.")
        self.sizes = [[len(template) for template in word] for word in templates]
        on_device = (to_device(x.detach(), self.device) for word in templates for x in word)
        rows = [self.standardize(x) for x in on_device]
        padded = pad_sequence(rows, batch_first=True) if rows else self.center.new_empty(0)
        self.location = nn.Parameter(padded.to(self.center.dtype))

    def standardize(self, frames: Tensor) -> Tensor:
        """Standardise ``frames`` ``(..., D)`` by the training mean and standard deviation."""
        return (wide(frames) - self.center) / self.scale

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Each word's score ``(B, words)``. Differentiable.

        ``frames`` is a padded batch ``(B, T, D)``, and ``lengths`` ``(B,)`` its numbers of frames.
        """
        return self._scores(self._distances(frames, lengths), lengths)

    def training_scores(self, batch: Batch) -> Tensor:
        # Leave out the true word's nearest template, which the sequence itself helped to make.
        distances = self._distances(batch.frames, batch.lengths)
        rows = torch.arange(len(distances), device=self.device)
        nearest = distances[rows, batch.targets].argmin(1)
        distances[rows, batch.targets, nearest] = math.inf
        return self._scores(distances, batch.lengths)

    def _distances(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Distances per step, ``(B, words, templates)``, padded with infinity."""
        if not self.initialized:
            raise InputError("This TemplateRecognizer has no templates yet. Call fit first.")
        sizes = [size for word in self.sizes for size in word]
        warps = self.standardize(frames), lengths, self.location, sizes, self.steps, self.squared
        ends = to_device(torch.tensor(sizes), self.device)
        counts = to_device(torch.tensor([*map(len, self.sizes)]), self.device)
        distances = per_step(warp_totals(*warps), lengths, ends, self.steps)
        slots = torch.arange(max(map(len, self.sizes)), device=self.device)
        columns = ((counts.cumsum(0) - counts)[:, None] + slots).clamp(max=len(sizes) - 1)
        return distances[:, columns].where(slots < counts[:, None], math.inf)

    def _scores(self, distances: Tensor, lengths: Tensor) -> Tensor:
        nearest = distances.topk(min(self.n_neighbors, distances.shape[2]), largest=False).values
        usable = nearest.isfinite()
        mean = nearest.where(usable, 0.0).sum(2) / usable.sum(2).clamp(min=1)
        scores = (-mean * lengths[:, None]).where(usable[..., 0], -math.inf)
        return scores.to(compute_dtype(self.center))

    def _batching(self) -> tuple[int, int | None, Check]:
        return self.n_templates * len(self.labels), self.n_features, find_non_finite
