"""Switching autoregression."""

import math
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.devices import wide
from hmmtorch.emissions.base import Future
from hmmtorch.emissions.gaussian.regression import LinearGaussian
from hmmtorch.emissions.standardization import units_of
from hmmtorch.errors import InputError, check_count


class Autoregressive(LinearGaussian):
    """Switching autoregression: each state regresses a frame on earlier ones, with an intercept.

    A likelihood is conditioned on the first ``order`` frames, which score 0 in every state. The
    regressors are the last frame's features, then those of the one before, and so on.

    Args:
        n_states, n_features: The number of states, and of features per frame.
        order: The number of earlier frames.
        covariance, variance_floor: As for ``Regression``.
        hold_back: The number of initial frames to condition on, by default ``order``. To compare
            orders by BIC, set it to the highest order, so that all models score the same frames.

    Example:
        >>> import hmmtorch as ht
        >>> halving = ht.Autoregressive.from_parameters([[0.0]], [[[0.5]]], [[1.0]])
        >>> ht.HMM(halving).forecast([[3.0, 8.0]], 3).means.flatten().tolist()
        [4.0, 2.0, 1.0]
    """

    def __init__(
        self,
        n_states: int,
        n_features: int = 1,
        order: int = 1,
        *,
        covariance: str = "diagonal",
        variance_floor: float = 1e-6,
        hold_back: int | None = None,
    ) -> None:
        n_lagged = check_count("order", order) * check_count("n_features", n_features)
        super().__init__(n_states, n_features, n_lagged, covariance, variance_floor)
        self.order, self.hold_back = int(order), hold_back
        given = order if hold_back is None else hold_back
        self.left_context: int = check_count("hold_back", given, minimum=order)

    def settings(self) -> dict[str, Any]:
        return {x: y for x, y in super().settings().items() if (x, y) != ("hold_back", None)}

    @classmethod
    def _of_size(cls, *sizes: Any, **options: Any) -> Self:
        return cls(*sizes[:2], **{"order": max(1, sizes[2] // sizes[1])} | options)

    def _columns(self, frames: Tensor) -> Tensor:
        n_frames, padded = frames.shape[2], pad(frames, (self.order, 0), value=math.nan)
        firsts = *reversed(range(self.order)), self.order
        columns = torch.cat([padded[..., first : first + n_frames] for first in firsts])
        columns[-1, :, : self.left_context] = math.nan
        return columns

    def _units(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        center, scale = units_of(frames)
        return center.repeat(self.order + 1), scale.repeat(self.order + 1)

    def _regressors(self, frames: Tensor, n_steps: int) -> Tensor:
        """The regressors of frame ``-n_steps``. A missing lag is replaced by the mean."""
        known = wide(frames[:, : frames.shape[1] - n_steps + 1])
        columns = self._columns(known.permute(2, 0, 1))[..., -1].T
        lags = ((columns - self.center) / self.scale)[:, : self._k].nan_to_num(0.0)
        return pad(lags, (1, 0), value=1.0)

    def _shifted(self, regressors: Tensor, frame: Tensor) -> Tensor:
        return torch.cat([regressors[..., :1], frame, regressors[..., 1 : -self.n_features]], -1)

    def forecast_means(self, frames: Tensor, future: Future) -> Tensor:
        # It is exact to carry each node's probability times the regressors' mean given that node.
        n_steps, means = future.state_probs.shape[1], []
        for row in frames[:, -n_steps - self.order : -n_steps].isnan().nonzero()[:1, 0].tolist():
            raise InputError(
                f"sequences[{future.indices[row]}] has no forecast, which needs its last "
                f"{self.order} frames free of NaN. Cut it before the NaN, and forecast more steps."
            )
        carried = future.node_probs[..., None] * self._regressors(frames, n_steps)[:, None]
        linear = wide(self.linear).repeat(carried.shape[1] // self.n_states, 1, 1)
        for step in range(n_steps):
            carried = future.advance(carried, step)
            frame = torch.einsum("bnp,npd->bnd", carried, linear)
            means.append(frame.sum(1) / carried[..., :1].sum(1))
            carried = self._shifted(carried, frame)
        return self._in_units(torch.stack(means, 1))

    @torch.no_grad()
    def sample_last(self, frames: Tensor, states: Tensor, generator: Any) -> Tensor:
        regressors, linear = self._regressors(frames, states.shape[1])[:, None], wide(self.linear)
        drawn = self._noise(states, generator)
        for frame, own in zip(drawn.split(1, 1), states.T, strict=True):
            regressors = self._shifted(regressors, frame.baddbmm_(regressors, linear[own]))
        return self._in_units(drawn)

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw one sequence ``(N, D)`` along ``states`` ``(N,)``, using ``generator``."""
        blank = self.center.new_zeros(1, len(states), self.n_features)
        return self.sample_last(blank, states[None], generator)[0]
