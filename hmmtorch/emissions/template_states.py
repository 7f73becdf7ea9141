"""States that are templates, and score whole segments (Ghitza and Sondhi, sections 2.2 and 2.3)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from hmmtorch.batching.sequences import as_frames
from hmmtorch.component import Component
from hmmtorch.devices import wide, widest
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.errors import InputError, check_choice, check_count
from hmmtorch.kernels import warping

_CELLS = 1 << 22  # In the largest tensor of one call.


class Warps(NamedTuple):
    """Pairs of a template frame and the frame that is warped onto it, each ``(pairs,)``."""

    segments: Tensor
    rows: Tensor
    frames: Tensor


class TemplateStates(Component):
    """Each state is a sequence of means. A segment is warped onto it, with slopes from 1/2 to 2,
    and its deviations are Gaussian. A state of one frame is stationary.

    Training makes these, and :meth:`from_templates` does. The arguments are the tensors' sizes.

    Attributes:
        location: The template frames ``(n_rows, D)``, in the units of :meth:`prepare`.
        rows, sizes: Each state's frames among them, ``(n_states, max_size)``, and their number.
        groups: Which of the ``n_groups`` covariances each template frame has.
        prototypes: The covariance that each one is smoothed toward in training.
        log_durations: ``(n_states, max_duration)``, of 1 frame and more.
        predictor: What a frame's deviation is expected to be, given the last one's.
    """

    parameter_groups: ClassVar = {"location": "means", "whitening": "covariances"}
    center: Tensor
    scale: Tensor
    predictor: Tensor
    rows: Tensor
    sizes: Tensor
    groups: Tensor
    prototypes: Tensor
    log_durations: Tensor

    def __init__(
        self,
        n_features: int,
        n_states: int = 1,
        n_rows: int = 1,
        n_groups: int = 1,
        max_size: int = 1,
        max_duration: int = 1,
        *,
        covariance: str = "full",
    ) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features)
        self.n_states, self.n_rows, self.n_groups = n_states, n_rows, n_groups
        self.max_size, self.max_duration = max_size, max_duration
        self.covariance = check_choice("covariance", covariance, ("spherical", "diagonal", "full"))
        self.form = FORMS[covariance]
        self.location = nn.Parameter(torch.zeros(n_rows, n_features))
        self.whitening = nn.Parameter(torch.zeros(self.form.shape(1, n_groups, n_features)[1:]))
        self.register_buffer("center", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
        self.register_buffer("predictor", torch.zeros(n_features, n_features))
        self.register_buffer("rows", torch.zeros(n_states, max_size, dtype=torch.int64))
        self.register_buffer("sizes", torch.ones(n_states, dtype=torch.int64))
        self.register_buffer("groups", torch.zeros(n_rows, dtype=torch.int64))
        self.register_buffer("prototypes", torch.arange(n_groups))
        self.register_buffer("log_durations", torch.zeros(n_states, max_duration))

    @classmethod
    @torch.no_grad()
    def from_rows(
        cls, location: Tensor, groups: Tensor, rows: Sequence[Tensor], max_duration: int, form: str
    ) -> "TemplateStates":
        """States that may share frames. Their covariances start as the identity."""
        table = pad_sequence(list(rows), batch_first=True)
        sizes = len(table), len(location), int(groups.max()) + 1, table.shape[1]
        longest = max(max_duration, 2 * table.shape[1] - 1)
        states = cls(location.shape[1], *sizes, longest, covariance=form).to(location)
        states.location.copy_(location)
        states.groups.copy_(groups)
        states.rows.copy_(table)
        states.sizes.copy_(torch.tensor([len(own) for own in rows]))
        return states

    @classmethod
    def from_templates(
        cls, templates: Sequence[Any], *, covariance: str = "full", max_duration: int = 40
    ) -> "TemplateStates":
        """A state for each ``(frames, features)`` array, with a unit covariance of its own.

        Args:
            max_duration: Of a stationary state, if no other state can last longer.
        """
        if not len(templates):
            raise InputError("templates must be a list of at least one (frames, features) array.")
        width = as_frames(templates[0], 0).shape[1]
        parts = [as_frames(template, index, width) for index, template in enumerate(templates)]
        location, sizes = torch.cat(parts), [len(part) for part in parts]
        location = location.to(torch.promote_types(location.dtype, torch.float32))
        groups = torch.repeat_interleave(torch.tensor(sizes))
        rows = torch.arange(len(location)).split(sizes)
        return cls.from_rows(
            location, groups, rows, check_count("max_duration", max_duration), covariance
        )

    def prepare(self, frames: Tensor) -> Tensor:
        """One sequence ``(T, D)``, standardised, less what each frame's predecessor predicts."""
        x = (wide(frames) - self.center) / self.scale
        return (x - torch.cat([x[:1], x[:-1]]) @ wide(self.predictor)).to(self.location.dtype)

    def forward(self, frames: Tensor, segments: Any) -> Tensor:
        """Log scores ``(N,)``, differentiable along the best warps. They are ``-inf`` where no
        warp fits.

        Args:
            frames: One sequence, ``(T, D)``.
            segments: ``(N, 3)``: a state, a first frame and an end frame.
        """
        segments = torch.as_tensor(segments, dtype=torch.int64, device=frames.device).reshape(-1, 3)
        states, first, end = segments.T
        if (
            (states < 0)
            | (states >= self.n_states)
            | (first < 0)
            | (first >= end)
            | (end > len(frames))
        ).any():
            raise InputError(
                f"Each segment must be one of {self.n_states} states, and frames from 0 to "
                f"{len(frames)}."
            )
        x, lengths = self.prepare(frames), end - first
        pairs = self.warp(x, segments)
        local = wide(self._local(x[pairs.frames, None], pairs.rows)[:, 0])
        totals, counts = (
            local.new_zeros(len(states)).index_add(0, pairs.segments, y)
            for y in (local, torch.ones_like(local))
        )
        durations = self.log_durations[states, lengths.clamp(max=self.max_duration) - 1]
        return (totals * lengths / counts.clamp(min=1) + durations).where(counts > 0, -math.inf)

    @torch.no_grad()
    def warp(self, x: Tensor, segments: Tensor) -> Warps:
        """The best warps of prepared frames. A segment that none fits has no pairs."""
        found = [Warps(*segments.new_zeros(3, 0))]
        lengths, sizes = segments[:, 2] - segments[:, 1], self.sizes[segments[:, 0]]
        fits = (sizes == 1) | ((lengths > sizes // 2) & (lengths < 2 * sizes))
        fits &= lengths <= self.max_duration
        for length in lengths[fits].unique().tolist():
            steps = torch.arange(length, device=x.device)
            alike = (fits & (lengths == length)).nonzero()[:, 0]
            still, moving = alike[sizes[alike] == 1], alike[sizes[alike] > 1]
            rows = self.rows[segments[still, 0], 0].repeat_interleave(length)
            frames = (segments[still, 1, None] + steps).flatten()
            found.append(Warps(still.repeat_interleave(length), rows, frames))
            each = self.max_size * self.n_features * max(length, self.n_features)
            for part in moving.split(max(1, _CELLS // each)) if len(moving) else ():
                found.append(self._warp_alike(x, segments, part, steps))
        return Warps(*map(torch.cat, zip(*found, strict=True)))

    def _warp_alike(self, x: Tensor, segments: Tensor, part: Tensor, steps: Tensor) -> Warps:
        states, frames = segments[part, 0], segments[part, 1, None] + steps
        sizes = self.sizes[states]
        real = torch.arange(int(sizes.max()), device=x.device) < sizes[:, None]
        owners, places = real.nonzero().T
        rows = self.rows[states[owners], places]
        costs = x.new_zeros(*real.shape, len(steps), 1)
        costs[owners, places, :, 0] = -self._local(x[frames[owners]], rows)
        _, uses = warping.warp(costs, sizes, sizes.new_full((1,), len(steps)), True, 1, True)
        return Warps(part[owners], rows, frames[owners, uses[owners, places, :, 0].argmax(1)])

    def _log_peaks(self) -> Tensor:
        log_det = self.form.log_diagonal(self.whitening).expand(-1, self.n_features).sum(1)
        return log_det - self.scale.log().sum() - self.n_features * math.log(2 * math.pi) / 2

    def _local(self, x: Tensor, rows: Tensor) -> Tensor:
        """The log densities ``(N, n)`` of ``(N, n, D)`` frames under each of ``rows`` ``(N,)``."""
        groups, deviations = self.groups[rows], x - self.location[rows, None]
        used, places = groups.unique(return_inverse=True)
        factor = self.form.factor(self.whitening[used])[places]
        with torch.autocast(x.device.type, enabled=False):
            white = deviations @ factor if factor.ndim == 3 else deviations * factor[:, None]
        return self._log_peaks()[groups, None] - white.square().sum(-1) / 2

    @torch.no_grad()
    def densities(self, rows: Tensor) -> "Densities":
        """What scores frames under some template frames, all at once."""
        used, groups = self.groups[rows].unique(return_inverse=True)
        factor = self.form.factor(wide(self.whitening[used]))
        if factor.ndim == 2:
            factor = factor.expand(-1, self.n_features).diag_embed()
        precisions, means = factor @ factor.mT, wide(self.location[rows])
        pulls = torch.cat(
            [
                (precisions[g] @ m[..., None])[..., 0]
                for g, m in zip(groups.split(2048), means.split(2048), strict=True)
            ]
        )
        constant = self._log_peaks()[used][groups] - (pulls * means).sum(1) / 2
        pairs = torch.triu_indices(self.n_features, self.n_features, device=rows.device)
        pairs = pairs if self.covariance == "full" else pairs[:, pairs[0] == pairs[1]]
        quadratic = -precisions[:, pairs[0], pairs[1]] / (1 + (pairs[0] == pairs[1]))
        # A GPU's float32 product may be TF32.
        dtype = self.location.dtype if rows.is_cpu else widest(rows.device)
        linear = torch.cat([pulls, constant[:, None]], 1)
        return Densities(linear.to(dtype), quadratic.to(dtype), groups, pairs)


class Densities(NamedTuple):
    """Two matrix products: a term for each covariance, and a term for each template frame."""

    linear: Tensor
    quadratic: Tensor
    groups: Tensor
    pairs: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Log densities ``(rows, T)`` of prepared frames ``(T, D)``."""
        y = nn.functional.pad(x.to(self.linear.dtype), (0, 1), value=1.0).T
        with torch.autocast(x.device.type, enabled=False):
            spreads = self.quadratic @ (y[self.pairs[0]] * y[self.pairs[1]])
            return spreads.index_select(0, self.groups).addmm_(self.linear, y).to(x.dtype)
