"""Template states, which score whole segments (Ghitza and Sondhi, sections 2.2 and 2.3)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from hmmtorch.batching.sequences import as_frames
from hmmtorch.component import Component
from hmmtorch.devices import at_least_float32, compute_dtype, wide, widest_dtype
from hmmtorch.emissions.gaussian.covariances import FORMS
from hmmtorch.errors import InputError, check_choice, check_count, check_indices
from hmmtorch.kernels import warping

_MAX_ELEMENTS = 1 << 22  # Bounds the largest temporary tensor.


class Warps(NamedTuple):
    """Aligned pairs: indices of the segment, template frame and input frame, each ``(pairs,)``."""

    segments: Tensor
    rows: Tensor
    frames: Tensor


class TemplateStates(Component):
    """Non-stationary states, each a template: a sequence of mean vectors.

    A segment is time-warped onto the template, with slopes from 1/2 to 2, and its residuals are
    Gaussian. A one-frame template is a stationary state. Training or :meth:`from_templates` builds
    this module; the constructor only allocates its tensors.

    Args:
        n_features, n_states: The number of features per frame (``D``), and of states.
        n_rows, n_groups: The total number of template frames, and of covariances.
        max_size, max_duration: The longest template and the longest segment, in frames.
        covariance: ``"spherical"``, ``"diagonal"`` or ``"full"``.

    Attributes:
        location: The template frames ``(n_rows, D)``, transformed as by :meth:`prepare`.
        rows, sizes: Each state's indices into ``location``, ``(n_states, max_size)``, and how many.
        groups: Each template frame's covariance index, ``(n_rows,)``.
        prototypes: For each covariance, the index of the covariance that it is smoothed towards.
        log_durations: Log duration weights ``(n_states, max_duration)``, starting at 1 frame.
        predictor: ``(D, D)``, the linear prediction of a frame's residual from the previous one.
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

    def check_loaded(self) -> None:
        """Internal: each index must be in range."""
        check_indices("templates' rows", self.rows, self.n_rows)
        check_indices("templates' sizes", self.sizes, self.max_size + 1, 1)
        check_indices("covariance groups", torch.cat([self.groups, self.prototypes]), self.n_groups)

    @classmethod
    @torch.no_grad()
    def from_rows(
        cls, location: Tensor, groups: Tensor, rows: Sequence[Tensor], max_duration: int, form: str
    ) -> "TemplateStates":
        """Build states that may share template frames, with identity covariances.

        Args:
            location, groups: As the attributes of the same names.
            rows: For each state, its indices into ``location``.
            max_duration: As for :meth:`from_templates`.
            form: The constructor's ``covariance``.
        """
        table = pad_sequence(list(rows), batch_first=True)
        sizes = len(table), len(location), int(groups.max()) + 1, table.shape[1]
        longest = max(max_duration, 2 * table.shape[1] - 1)
        states = cls(location.shape[1], *sizes, longest, covariance=form).to(location)
        states.location.copy_(location)
        states.groups.copy_(groups)
        states.rows.copy_(table)
        states.sizes.copy_(torch.tensor([len(indices) for indices in rows]))
        return states

    @classmethod
    def from_templates(
        cls, templates: Sequence[Any], *, covariance: str = "full", max_duration: int = 40
    ) -> "TemplateStates":
        """Build one state per template, each with a separate identity covariance.

        Args:
            templates: Arrays of shape ``(frames, features)``.
            covariance: ``"spherical"``, ``"diagonal"`` or ``"full"``.
            max_duration: The longest segment, in frames. It is raised if necessary to
                ``2 * max_size - 1``, the longest that can be warped onto a template.
        """
        if not len(templates):
            raise InputError("templates must be a list of at least one (frames, features) array.")
        width = as_frames(templates[0], 0).shape[1]
        parts = [as_frames(template, index, width) for index, template in enumerate(templates)]
        location, sizes = torch.cat(parts), [len(part) for part in parts]
        location = location.to(compute_dtype(location))
        groups = torch.repeat_interleave(torch.tensor(sizes))
        rows = torch.arange(len(location)).split(sizes)
        max_duration = check_count("max_duration", max_duration)
        return cls.from_rows(location, groups, rows, max_duration, covariance)

    def prepare(self, frames: Tensor) -> Tensor:
        """Standardise ``frames`` ``(T, D)``, and remove what each one's predecessor predicts."""
        x = (wide(frames) - self.center) / self.scale
        predicted = torch.cat([x[:1], x[:-1]]) @ wide(self.predictor)
        return (x - predicted).to(compute_dtype(self.location))

    def forward(self, frames: Tensor, segments: Any) -> Tensor:
        """Log scores ``(N,)`` of segments, differentiable along the best warping paths.
        A segment that cannot be warped onto its template scores ``-inf``.

        Args:
            frames: One sequence, ``(T, D)``.
            segments: ``(N, 3)``: the state, the start frame and the end frame (exclusive).
        """
        segments = torch.as_tensor(segments, dtype=torch.int64, device=frames.device).reshape(-1, 3)
        states, first, end = segments.T
        invalid = (states < 0) | (states >= self.n_states)
        invalid |= (first < 0) | (first >= end) | (end > len(frames))
        if invalid.any():
            raise InputError(
                f"segments must be (state, start, end) with 0 <= state < {self.n_states} and "
                f"0 <= start < end <= {len(frames)}, not {segments[invalid][0].tolist()}."
            )
        x, lengths = self.prepare(frames), end - first
        pairs = self.warp(x, segments)
        local = wide(self._log_densities(x[pairs.frames, None], pairs.rows)[:, 0])
        totals = local.new_zeros(len(states)).index_add(0, pairs.segments, local)
        counts = local.new_zeros(len(states)).index_add(0, pairs.segments, torch.ones_like(local))
        durations = self.log_durations[states, lengths.clamp(max=self.max_duration) - 1]
        return (totals * lengths / counts.clamp(min=1) + durations).where(counts > 0, -math.inf)

    @torch.no_grad()
    def warp(self, x: Tensor, segments: Tensor) -> Warps:
        """Align ``segments`` ``(N, 3)`` of prepared frames ``x`` ``(T, D)`` to their templates.
        A segment that cannot be warped contributes no pairs."""
        found = [Warps(*segments.new_zeros(3, 0))]
        lengths, sizes = segments[:, 2] - segments[:, 1], self.sizes[segments[:, 0]]
        fits = (sizes == 1) | ((lengths > sizes // 2) & (lengths < 2 * sizes))
        fits &= lengths <= self.max_duration
        for length in lengths[fits].unique().tolist():
            steps = torch.arange(length, device=x.device)
            group = (fits & (lengths == length)).nonzero()[:, 0]
            stationary, warped = group[sizes[group] == 1], group[sizes[group] > 1]
            rows = self.rows[segments[stationary, 0], 0].repeat_interleave(length)
            frames = (segments[stationary, 1, None] + steps).flatten()
            found.append(Warps(stationary.repeat_interleave(length), rows, frames))
            per_segment = self.max_size * self.n_features * max(length, self.n_features)
            for part in warped.split(max(1, _MAX_ELEMENTS // per_segment)) if len(warped) else ():
                found.append(self._warp_group(x, segments, part, steps))
        return Warps(*map(torch.cat, zip(*found, strict=True)))

    def _warp_group(self, x: Tensor, segments: Tensor, part: Tensor, steps: Tensor) -> Warps:
        """Warp the segments with indices ``part``, which all have ``len(steps)`` frames."""
        states, frames = segments[part, 0], segments[part, 1, None] + steps
        sizes = self.sizes[states]
        valid = torch.arange(int(sizes.max()), device=x.device) < sizes[:, None]
        members, positions = valid.nonzero().T
        rows = self.rows[states[members], positions]
        costs = x.new_zeros(*valid.shape, len(steps), 1)
        costs[members, positions, :, 0] = -self._log_densities(x[frames[members]], rows)
        _, path = warping.warp(costs, sizes, sizes.new_full((1,), len(steps)), True, 1, True)
        return Warps(part[members], rows, frames[members, path[members, positions, :, 0].argmax(1)])

    def _log_peaks(self) -> Tensor:
        log_diagonal = self.form.log_diagonal(at_least_float32(self.whitening))
        log_det = log_diagonal.expand(-1, self.n_features).sum(1)
        log_scale = at_least_float32(self.scale).log().sum()
        return log_det - log_scale - self.n_features * math.log(2 * math.pi) / 2

    def _log_densities(self, x: Tensor, rows: Tensor) -> Tensor:
        """The log densities ``(N, n)`` of ``(N, n, D)`` frames under each of ``rows`` ``(N,)``."""
        groups, deviations = self.groups[rows], x - self.location[rows, None]
        used, inverse = groups.unique(return_inverse=True)
        factor = self.form.factor(at_least_float32(self.whitening[used]))[inverse]
        with torch.autocast(x.device.type, enabled=False):
            white = deviations @ factor if factor.ndim == 3 else deviations * factor[:, None]
        return self._log_peaks()[groups, None] - white.square().sum(-1) / 2

    @torch.no_grad()
    def densities(self, rows: Tensor) -> "Densities":
        """A callable that scores prepared frames under the template frames indexed by ``rows``."""
        used, groups = self.groups[rows].unique(return_inverse=True)
        factor = self.form.factor(wide(self.whitening[used]))
        if factor.ndim == 2:
            factor = factor.expand(-1, self.n_features).diag_embed()
        precisions, means = factor @ factor.mT, wide(self.location[rows])
        chunks = zip(groups.split(2048), means.split(2048), strict=True)
        slopes = torch.cat(
            [(precisions[group] @ mean[..., None])[..., 0] for group, mean in chunks]
        )
        constant = self._log_peaks()[used][groups] - (slopes * means).sum(1) / 2
        pairs = torch.triu_indices(self.n_features, self.n_features, device=rows.device)
        pairs = pairs if self.covariance == "full" else pairs[:, pairs[0] == pairs[1]]
        quadratic = -precisions[:, pairs[0], pairs[1]] / (1 + (pairs[0] == pairs[1]))
        # A GPU's float32 product may be TF32.
        dtype = compute_dtype(self.location) if rows.is_cpu else widest_dtype(rows.device)
        linear = torch.cat([slopes, constant[:, None]], 1)
        return Densities(linear.to(dtype), quadratic.to(dtype), groups, pairs)


class Densities(NamedTuple):
    """Gaussian log densities as a quadratic term per covariance plus a linear term per mean."""

    linear: Tensor
    quadratic: Tensor
    groups: Tensor
    pairs: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """Log densities ``(rows, T)`` of prepared frames ``(T, D)``."""
        y = nn.functional.pad(x.to(self.linear.dtype), (0, 1), value=1.0).T
        with torch.autocast(x.device.type, enabled=False):
            terms = self.quadratic @ (y[self.pairs[0]] * y[self.pairs[1]])
            return terms.index_select(0, self.groups).addmm_(self.linear, y).to(x.dtype)
