"""Dynamic time warping of many sequences against many templates, in bounded memory."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hmmtorch import functional as F
from hmmtorch.batching.batches import Batch, Batches
from hmmtorch.batching.sequences import Sequences, as_frames
from hmmtorch.devices import to_device, wide
from hmmtorch.emissions.base import find_non_finite
from hmmtorch.errors import InputError

# Per call: the number of costs, and of similar-length templates. On a CPU they should fit in cache.
_CPU_CHUNK = 1 << 19, 32
_GPU_CHUNK = 1 << 26, 256


def frame_costs(frames: Tensor, templates: Tensor, *, squared: bool) -> Tensor:
    """Euclidean distances ``(B, T, U, K)`` of frames ``(B, T, D)`` from templates ``(K, U, D)``.

    They come from one matrix product, in float64 so that TF32 and autocast leave it alone.
    """
    x, y = wide(frames), wide(templates).transpose(0, 1).flatten(0, 1)
    x = torch.cat([x, x.square().sum(-1, keepdim=True), torch.ones_like(x[..., :1])], -1)
    y = torch.cat([-2 * y, torch.ones_like(y[:, :1]), y.square().sum(-1, keepdim=True)], -1)
    costs = (x @ y.T).unflatten(-1, (-1, len(templates)))
    return costs if squared else costs.clamp_(min=1e-20).sqrt_()


def warp_totals(
    frames: Tensor, lengths: Tensor, templates: Tensor, sizes: list[int], steps: str, squared: bool
) -> Tensor:
    """``functional.dtw`` of a padded batch against padded templates of ``sizes``, ``(B, K)``."""
    budget, width = _CPU_CHUNK if frames.is_cpu else _GPU_CHUNK
    order, columns = np.argsort(sizes, kind="stable"), []
    for first in range(0, len(order), width):
        group = order[first : first + width]
        group_sizes = np.asarray(sizes)[group]
        indices = to_device(torch.from_numpy(group), frames.device)
        ends = to_device(torch.from_numpy(group_sizes), frames.device)
        part = templates[indices, : group_sizes[-1]]
        n_rows = max(1, budget // (frames.shape[1] * int(group_sizes[-1]) * len(group)))
        chunks = zip(frames.split(n_rows), lengths.split(n_rows), strict=True)
        totals = [
            F.dtw(frame_costs(x, part, squared=squared), n, ends, steps=steps) for x, n in chunks
        ]
        columns.append(torch.cat(totals))
    return torch.cat(columns, 1)[:, to_device(torch.from_numpy(order.argsort()), frames.device)]


def per_step(totals: Tensor, lengths: Tensor, sizes: Tensor, steps: str) -> Tensor:
    """Divide DTW costs ``(B, K)`` by their number of terms, or for plain steps by ``T + U``."""
    return totals / (lengths[:, None] + sizes * (steps != "limited"))


def dtw_distances(
    sequences: Sequences, templates: Sequences, *, steps: str = "symmetric", squared: bool = True
) -> Tensor:
    """The DTW distance from each sequence to each template, ``(sequences, templates)``.

    It is the total cost of the best warping path, in float64. It is differentiable in both
    arguments, and is computed on the templates' device.

    Args:
        sequences: A list of ``(T, D)`` arrays or tensors, of any lengths.
        templates: A list of ``(U, D)`` arrays or tensors, of any lengths.
        steps: The step pattern, as for ``functional.dtw``.
        squared: Square the Euclidean distance between two frames.

    Example:
        >>> import torch, hmmtorch as ht
        >>> templates = [torch.tensor([0.0, 1.0, 2.0]), torch.tensor([0.0, 1.0, 4.0])]
        >>> slow = torch.tensor([0.0, 0.0, 1.0, 1.0, 2.0])
        >>> ht.dtw_distances([slow], templates, steps="plain").round().tolist()
        [[0.0, 4.0]]
    """
    if not len(templates):
        raise InputError("templates must be a list of at least one (frames, features) array.")
    width = as_frames(templates[0], 0).shape[1]
    parts = [as_frames(template, index, width) for index, template in enumerate(templates)]
    padded, sizes = wide(pad_sequence(parts, batch_first=True)), [len(part) for part in parts]
    if fault := find_non_finite(padded):
        raise InputError(f"templates[{int(fault[0].nonzero()[0, 0])}]: {fault[1]}")
    # Centre the data, or the matrix product would lose precision far from the origin.
    centre = padded.detach().sum((0, 1)) / sum(sizes)
    padded = padded - centre

    def totals(batch: Batch) -> Tensor:
        found = warp_totals(batch.frames - centre, batch.lengths, padded, sizes, steps, squared)
        return found.clamp(min=0)  # Rounding may leave an exact match just below 0.

    batches = Batches(
        sequences, device=padded.device, max_frames=1 << 14, n_features=width, check=find_non_finite
    )
    return batches.map(totals)
