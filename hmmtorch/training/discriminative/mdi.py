"""Minimum discrimination information (Juang and Rabiner, eq. 36).

Each frame's constraints are the mean ``m`` and variance ``v`` of the frames around it. The density
nearest the HMM that meets them is the HMM times ``exp(a * u - c * u**2 / 2)`` at every frame, with
``u = x - m``. That is again a Gaussian HMM, so its normaliser ``Z`` is a forward pass, and the
divergence is the maximum over the multipliers of ``-sum(c * v) / 2 - log Z``.
"""

import math
from typing import Any, cast

import torch
from torch import Tensor

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch
from hmmtorch.emissions import GaussianMixture
from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import Recognizer, SequenceModel
from hmmtorch.training.discriminative.objectives import Objective, target_scores
from hmmtorch.training.trainer import trainer_for

_MAX_STEPS = 30
_TOLERANCE = 0.01  # Nats per frame.


class _Tilted:
    """Each sequence's word HMM, tilted by multipliers ``(B, T, D)``, in standardised units."""

    def __init__(self, model: Recognizer, batch: Batch, means: Tensor, variances: Tensor) -> None:
        mixture = cast(GaussianMixture, model.emissions)
        models = model.best_models(batch)
        parts = mixture.location, (2 * mixture.whitening).exp(), mixture.mixing()
        location, self._precision, self._log_weights = (
            x.unflatten(0, (mixture.n_models, -1))[models, None] for x in parts
        )
        self._precision_mean = self._precision * (location - means[:, :, None, None])
        self._base = self._precision.log() - self._precision_mean.square() / self._precision
        self.lowest = -0.9 * self._precision.amin((2, 3))  # Of `c`: keeps precisions positive.
        self._graph = *model.transitions(models), batch.lengths
        self._variances = variances * batch.mask[..., None]

    def _components(self, a: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log of each weighted component's mass, and its new mean and precision."""
        precision = self._precision + c[:, :, None, None]
        precision_mean = self._precision_mean + a[:, :, None, None]
        mean = precision_mean / precision
        log_mass = (self._base - precision.log() + precision_mean * mean).sum(-1) / 2
        return self._log_weights + log_mass, mean, precision

    def _dual(self, c: Tensor, log_normalizer: Tensor) -> Tensor:
        return -(c * self._variances).sum((1, 2)) / 2 - log_normalizer

    def divergence(self, a: Tensor, c: Tensor) -> Tensor:
        """A lower bound ``(B,)``, which is exact at the best multipliers."""
        c = c.where(c > self.lowest, self.lowest)  # A multiplier at its limit moves with it.
        scores = self._components(a, c)[0].logsumexp(-1)
        return self._dual(c, F.log_likelihood(scores, *self._graph).nan_to_num(neginf=0.0))

    def moments(self, a: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The divergence's bound, and each frame's mean and variance under the tilted model."""
        components, mean, precision = self._components(a, c)
        expected = F.expectations(components.logsumexp(-1), *self._graph)
        shares = (expected.occupancy[..., None] * components.softmax(-1))[..., None]
        first, second = ((shares * x).sum((2, 3)) for x in (mean, mean.square() + 1 / precision))
        return self._dual(c, expected.scores), first, second - first.square()


class MDI(Objective):
    """Minimum discrimination information: the per-frame divergence of a word's HMM from the nearest
    density with the sequence's local moments. It fits each word alone, so it does not discriminate.

    It needs diagonal Gaussian mixtures.

    Args:
        reach: The moments are over this many frames on each side.
        min_variance: Added to each local variance, as a fraction of the data's.
        n_steps: Steps of ascent on the multipliers, before each step of descent on the model. By
            default, until a batch's divergence changes by under 0.01 nats per frame, or 30.
    """

    _error_ratio = 2.0  # It fits the training data less closely than ML does, by design.

    def __init__(
        self, *, reach: int = 1, min_variance: float = 0.1, n_steps: int | None = None
    ) -> None:
        super().__init__(acoustic_scale=1.0)
        self.reach = check_count("reach", reach, minimum=0)
        self.min_variance = check_number("min_variance", min_variance, positive=True)
        self.n_steps = None if n_steps is None else check_count("n_steps", n_steps)

    def check(self, model: SequenceModel) -> None:
        trainer_for(model).require("MDI")
        mixture = model.emissions
        if model.missing != "error":
            raise InputError('MDI cannot handle missing values. Use MMI, or missing="error".')
        if type(mixture) is not GaussianMixture or mixture.covariance != "diagonal":
            raise InputError('MDI needs a GaussianMixture with covariance="diagonal". Use MMI.')

    def forward(self, scores: Tensor, batch: Batch) -> Tensor:
        raise InputError("MDI cannot use count updates. Use a gradient optimiser, such as Adam.")

    def measure(self, model: Any, batch: Batch) -> tuple[Tensor, Tensor]:
        mixture = model.emissions
        x = ((batch.frames - mixture.center) / mixture.scale).to(model.log_prior.dtype)
        times = torch.arange(-self.reach, x.shape[1] + self.reach, device=x.device)
        windows = x[:, times.clamp(0, x.shape[1] - 1)].unfold(1, 2 * self.reach + 1, 1)
        variances, means = torch.var_mean(windows, -1, correction=0)
        tilted = _Tilted(model, batch, means, variances + self.min_variance)
        with torch.no_grad():
            multipliers = self._ascend(tilted, variances + self.min_variance, batch.lengths.sum())
            scores = model.joint_scores(batch.frames, batch.lengths)
        usable = target_scores(scores, batch)[:, 0] != -math.inf
        return tilted.divergence(*multipliers) * usable / batch.lengths, scores

    def _ascend(
        self, tilted: _Tilted, variances: Tensor, n_frames: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Maximise over the multipliers. A step is exact for a single Gaussian. If it lowers a
        sequence's bound, it is rejected and that sequence's step size is halved."""
        a, c = torch.zeros_like(variances), 1 / variances
        value, mean, variance = tilted.moments(a, c)
        size = torch.ones_like(variances[:, :1, :1])
        for _ in range(self.n_steps or _MAX_STEPS):
            precision = torch.where(variance > 0, 1 / variance, 1 / variances)
            new_c = (c + size * (1 / variances - precision)).maximum(tilted.lowest)
            steps = a - size * mean * precision, new_c
            new_value, *moments = tilted.moments(*steps)
            better = (new_value >= value)[:, None, None]
            pairs = zip((*steps, *moments), (a, c, mean, variance), strict=True)
            a, c, mean, variance = (new.where(better, old) for new, old in pairs)
            change = (new_value - value).nan_to_num(0.0, 0.0, 0.0).abs().sum()
            value = new_value.maximum(value)
            size = (1.5 * size).clamp(max=1).where(better, size / 2)
            if self.n_steps is None and change < _TOLERANCE * n_frames:
                break
        return a, c
