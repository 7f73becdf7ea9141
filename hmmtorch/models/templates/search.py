"""Decoding with templates as states (Ghitza and Sondhi, section 2.5)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.devices import at_least_float32, wide, widest_dtype
from hmmtorch.emissions.template_states import TemplateStates
from hmmtorch.kernels import chaining

_BLOCK = 256  # Start frames per block. Only junction scores are kept for the whole sequence.


class Segmentation(NamedTuple):
    """The best path's score, and its segments ``(N, 3)``: state, start frame and end frame."""

    score: float
    segments: Tensor


class TemplateSearch:
    """A graph of template states, ready for any number of sequences. Paths start at junction 0.

    Args:
        arcs: ``(A, 3)``: each arc's source junction, target junction and template state.
        ends: The junctions at which a path may end.
    """

    @torch.no_grad()
    def __init__(
        self, states: TemplateStates, arcs: Tensor, log_weights: Tensor, ends: list[int]
    ) -> None:
        order = arcs[:, 1].argsort(stable=True)
        sources, targets, arc_states = arcs[order].T.contiguous()
        used, templates = arc_states.unique(return_inverse=True)
        needed, rows = states.rows[used].unique(return_inverse=True)
        self._states, self._densities, self._ends = states, states.densities(needed), ends
        tables = rows, states.sizes[used], at_least_float32(states.log_durations[used])
        self._chain = chaining.Chain(*tables, sources, targets, templates, wide(log_weights[order]))
        self._arcs, self._n_junctions = arcs[order].tolist(), 1 + max(int(arcs[:, :2].max()), *ends)

    @torch.no_grad()
    def __call__(self, frames: Tensor, beam: float = math.inf) -> Segmentation:
        x, longest = self._states.prepare(frames), self._states.max_duration
        shape = len(x) + longest, self._n_junctions
        arrivals = x.new_full(shape, -math.inf, dtype=widest_dtype(x.device))
        choices = torch.zeros_like(arrivals, dtype=torch.int64)
        arrivals[0, 0] = 0.0
        for first in range(0, len(x), _BLOCK):
            reach = slice(first, min(first + _BLOCK, len(x)) + longest)
            # Padding the frames is cheaper than padding their densities.
            block, width = x[reach], reach.stop - first + chaining.PADDING
            densities = self._densities(pad(block, (0, 0, 0, width - len(block))))
            densities[:, len(block) :] = -math.inf
            chaining.extend(densities, self._chain, beam, arrivals[reach], choices[reach])

        score, best = arrivals[len(x), self._ends].max(0)
        end, junction, steps, segments = len(x), self._ends[int(best)], choices.cpu().numpy(), []
        while end and score > -math.inf:
            arc, frames_after_first = divmod(int(steps[end, junction]), longest)
            junction, _, state = self._arcs[arc]
            segments.append((state, end - frames_after_first - 1, end))
            end -= frames_after_first + 1
        return Segmentation(float(score), choices.new_tensor(segments[::-1]).view(-1, 3))
