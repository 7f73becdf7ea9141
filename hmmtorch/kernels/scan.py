"""The recursions in parallel over time, so that one long sequence can saturate a GPU.

A sequence is cut into chunks that share their boundary frames. Running each chunk from every
state gives its transfer matrix; a short loop over those gives the exact forward and backward
variables at the boundaries; and then the chunks are independent sequences. That is ``S`` times
the arithmetic, in a small fraction of the steps. Shapes are in ``kernels.trellis``.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.devices import widest_dtype
from hmmtorch.kernels.backends import call
from hmmtorch.kernels.inputs import DenseInputs

_MIN_FRAMES = 4096
_MAX_SEQUENCES = 32
_MAX_STATES = 64
_MAX_CHUNKS = 256


def pays(log_emissions: Tensor) -> bool:
    """Whether to use the parallel scan: a GPU with float64, and a few long sequences."""
    n_batch, n_frames, n_graphs, n_states = log_emissions.shape
    few = n_batch * n_graphs <= _MAX_SEQUENCES and n_states <= _MAX_STATES
    able = (
        log_emissions.device.type != "cpu" and widest_dtype(log_emissions.device) == torch.float64
    )
    return few and n_frames >= _MIN_FRAMES and able


class Scan:
    """A batch of ``N = B * G`` sequences, each as ``C`` chunks."""

    def __init__(self, inputs: DenseInputs, *, best: bool) -> None:
        log_emissions, log_trans, _, _, lengths, banded = inputs
        self.shape = n_batch, n_frames, n_graphs, n_states = log_emissions.shape
        self.banded, self.add = banded, torch.amax if best else torch.logsumexp
        self.n_chunks = min(_MAX_CHUNKS, math.isqrt(n_frames // 8) + 1)
        self.steps = max(1, math.ceil((n_frames - 1) / self.n_chunks))

        firsts = self.steps * torch.arange(self.n_chunks, device=lengths.device)
        # A chunk past its sequence's end keeps one frame, so its transfer is the identity.
        sizes = (lengths[:, None, None] - firsts).clamp(1, self.steps + 1)
        self.lengths = sizes.expand(-1, n_graphs, -1).flatten()
        self.outside = torch.arange(n_frames, device=lengths.device) >= lengths[:, None]
        self.first = log_emissions[:, 0].double()
        self.emissions = self._cut(log_emissions)
        self.emissions[:, 0] = 0  # The previous chunk has counted this frame.
        self.trans = log_trans  # Chunks that share one matrix step by one matrix product.
        if len(log_trans) * n_graphs > 1:
            each = log_trans[:, :, None].expand(n_batch, -1, self.n_chunks, -1, -1)
            self.trans = each.flatten(0, 2)[:, None]

        self.identity = torch.eye(n_states, dtype=torch.float64, device=lengths.device).log()
        from_each = self._chunks(self.identity[None])._replace(
            log_emissions=self.emissions.expand(-1, -1, n_states, -1),
            log_trans=self.trans.expand(-1, n_states, -1, -1),
        )
        last, _ = call("trellis", "forward", from_each, False, best)
        self.transfers = last.view(n_batch, n_graphs, self.n_chunks, n_states, n_states).unbind(2)

    def forward(self, log_start: Tensor, keep: bool) -> tuple[Tensor, Tensor]:
        *starts, last = self._boundaries(log_start)
        if not keep:
            return last, last.new_empty(self.shape[0], 0, *self.shape[2:])
        _, log_alpha = call("trellis", "forward", self._chunks(self._by_chunk(starts)), True)
        return last, self._join(log_alpha, -math.inf)

    def backward(
        self, log_alpha: Tensor, log_end: Tensor, weights: Tensor, count: bool
    ) -> tuple[Tensor, Tensor]:
        """Posteriors, and counts that sum to the shape of the transitions."""
        betas = [log_end.double().expand_as(self.first)]
        for transfer in self.transfers[:0:-1]:
            betas.append((transfer + betas[-1][..., None, :]).logsumexp(-1))
        scale = weights[..., None].expand(-1, -1, self.n_chunks).reshape(-1, 1)
        chunks = self._chunks(self._by_chunk(betas[::-1]))
        occupancy, counts = call("trellis", "backward", chunks, self._cut(log_alpha), scale, count)
        if count and len(self.trans) > 1:
            counts = counts.reshape(*weights.shape, self.n_chunks, *counts.shape[2:]).sum(2)
        return self._join(occupancy, 0.0), counts

    def viterbi(self, log_start: Tensor, log_end: Tensor) -> tuple[Tensor, Tensor]:
        *starts, last = self._boundaries(log_start)
        scores, state = (last + log_end).max(-1)
        states = [state]
        for start, transfer in zip(starts[::-1], self.transfers[::-1], strict=True):
            entered = states[-1][..., None, None].expand(-1, -1, self.shape[3], 1)
            states.append((start + transfer.gather(-1, entered)[..., 0]).argmax(-1))
        pinned = [self.identity[state] for state in states[::-1]]
        chunks = self._chunks(self._by_chunk(pinned[:-1]))
        _, paths = call("trellis", "viterbi", chunks._replace(log_end=self._by_chunk(pinned[1:])))
        paths = self._join(paths[..., None], -1)[..., 0]
        return scores, paths.masked_fill(~scores.isfinite()[:, None], -1).contiguous()

    def _chunks(self, ends: Tensor) -> DenseInputs:
        """A forward pass reads only the weights of starting, and a backward one only of ending."""
        return DenseInputs(self.emissions, self.trans, ends, ends, self.lengths, self.banded)

    def _boundaries(self, log_start: Tensor) -> list[Tensor]:
        """The forward variable ``(B, G, S)`` at each chunk's first frame, then at the end."""
        rows = [log_start + self.first]
        for transfer in self.transfers:
            rows.append(self.add(rows[-1][..., None] + transfer, -2))
        return rows

    def _by_chunk(self, rows: list[Tensor]) -> Tensor:
        """A ``(B, G, S)`` for each chunk, as ``(N * C, 1, S)``."""
        return torch.stack(rows, 2).flatten(0, 2)[:, None]

    def _cut(self, values: Tensor) -> Tensor:
        """``(B, T, G, S)`` as ``(N * C, steps + 1, 1, S)``."""
        extra = self.n_chunks * self.steps + 1 - values.shape[1]
        windows = pad(values, (0, 0, 0, 0, 0, extra)).unfold(1, self.steps + 1, self.steps)
        chunks = windows.permute(0, 2, 1, 4, 3).clone(memory_format=torch.contiguous_format)
        return chunks.flatten(0, 2)[:, :, None]

    def _join(self, chunks: Tensor, fill: float) -> Tensor:
        """Undo :meth:`_cut`. A shared frame is taken from the earlier chunk."""
        n_batch, n_frames, n_graphs, _ = self.shape
        chunks = chunks.reshape(n_batch, n_graphs, self.n_chunks, self.steps + 1, -1)
        whole = torch.cat([chunks[:, :, 0, :1], chunks[:, :, :, 1:].flatten(2, 3)], 2)
        whole = whole[:, :, :n_frames].transpose(1, 2)
        return whole.masked_fill(self.outside[..., None, None], fill).contiguous()
