"""The default network of a hybrid system: a factored TDNN (Povey and others, 2018)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from hmmtorch.batching.batches import length_mask
from hmmtorch.component import Component
from hmmtorch.errors import check_count, check_number

_BYPASS = 0.7  # The weight of a block's residual connection.


def _normalized(norm: nn.Module, hidden: Tensor) -> Tensor:
    return norm(hidden.flatten(0, 1).relu()).view_as(hidden)


class _Block(nn.Module):
    """Projects two spliced frames down to a bottleneck, and two bottleneck frames back up.
    All the time shifts are done at the bottleneck, where they copy least."""

    def __init__(self, width: int, bottleneck: int, dilation: int) -> None:
        super().__init__()
        self.down = nn.Linear(2 * width, bottleneck, bias=False)
        self.up = nn.Linear(2 * bottleneck, width)
        self.norm, self.dilation = nn.BatchNorm1d(width, affine=False), dilation

    def forward(self, hidden: Tensor, mask: Tensor) -> Tensor:
        past, present = linear(hidden, torch.cat(self.down.weight.chunk(2, 1))).chunk(2, 2)
        step = min(self.dilation, hidden.shape[1])
        narrow = (present + pad(past, (0, 0, step, -step))) * mask
        future = pad(narrow, (0, 0, -step, step))
        return _normalized(self.norm, self.up(torch.cat([narrow, future], 2)))


class FactoredTDNN(Component):
    """A factored time-delay neural network (TDNN-F), with a subsampled output frame rate.

    In eval mode, a sequence's scores do not depend on its batch or on the padding.

    Args:
        n_features: The number of input features. They should have about unit variance.
        n_outputs: The number of scores for each frame.
        width: The size of the hidden layers. The bottlenecks are a quarter as wide.
        depth: The number of factored blocks.
        subsampling: The number of input frames per output frame.
        splice: The first layer's extra context on each side, in input frames.
        dropout: In training, each hidden feature of a sequence is scaled by a random factor
            from ``1 - 2 * dropout`` to ``1 + 2 * dropout``.

    Example:
        >>> import torch, hmmtorch as ht
        >>> network = ht.FactoredTDNN(40, 100, width=64, depth=2)
        >>> scores, lengths = network(torch.zeros(2, 30, 40), torch.tensor([30, 20]))
        >>> scores.shape, lengths
        (torch.Size([2, 10, 100]), tensor([10,  7]))
    """

    def __init__(
        self,
        n_features: int,
        n_outputs: int,
        *,
        width: int = 320,
        depth: int = 9,
        subsampling: int = 3,
        splice: int = 3,
        dropout: float = 0.15,
    ) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features)
        self.n_outputs = check_count("n_outputs", n_outputs)
        self.width = check_count("width", width, minimum=4)
        self.depth = check_count("depth", depth, minimum=0)
        self.subsampling = check_count("subsampling", subsampling)
        self.splice = check_count("splice", splice, minimum=0)
        self.dropout = check_number("dropout", dropout, maximum=0.5)
        self.first = nn.Linear((subsampling + 2 * splice) * n_features, width)
        self.norm = nn.BatchNorm1d(width, affine=False)
        dilations = (1 + (2 * number >= depth and number % 3 != 2) for number in range(depth))
        self.blocks = nn.ModuleList(_Block(width, width // 4, x) for x in dilations)
        self.last = nn.Linear(width, 2 * width // 5, bias=False)
        self.output = nn.Linear(self.last.out_features, n_outputs)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The scores ``(B, ceil(T / subsampling), n_outputs)`` of padded ``frames``
        ``(B, T, n_features)`` that have ``lengths``, and the scores' lengths."""
        step, size = self.subsampling, frames.shape[1]
        frames = frames.where(length_mask(lengths, size)[..., None], 0.0)
        frames = pad(frames, (0, 0, self.splice, self.splice + -size % step))
        windows = frames.unfold(1, step + 2 * self.splice, step).mT.flatten(2)
        hidden = _normalized(self.norm, self.first(windows))
        lengths = (lengths + step - 1) // step
        mask = length_mask(lengths, hidden.shape[1])[..., None].to(hidden.dtype)
        spread = 2 * self.dropout * self.training
        for block in self.blocks:
            change = block(hidden, mask)
            if spread:  # One factor for a whole sequence, since those of frames would average out.
                change = change * torch.empty_like(change[:, :1]).uniform_(1 - spread, 1 + spread)
            hidden = change.add(hidden, alpha=_BYPASS)
        return self.output(self.last(hidden)), lengths
