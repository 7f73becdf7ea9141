"""Time warping in plain torch, an anti-diagonal at a time. Shapes are in ``kernels.warping``."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.kernels.inputs import WarpInputs


def warp(inputs: WarpInputs, totals: Tensor, uses: Tensor) -> None:
    costs, lengths, sizes, limited, diagonal, trace = inputs
    n_batch, n_frames, n_rows, n_templates = costs.shape
    device = costs.device
    # Pad each axis with two leading cells. A path can enter only from the corner.
    local = pad(costs, (0, 0, 2, 0, 2, 0))
    table = torch.full_like(local, math.inf)
    table[:, 1, 1] = 0.0
    choices = torch.zeros_like(local, dtype=torch.int8)
    for total in range(n_frames + n_rows - 1):
        t = 2 + torch.arange(max(0, total - n_rows + 1), min(total + 1, n_frames), device=device)
        u = total + 4 - t
        here = local[:, t, u]
        if limited:
            ways = [table[:, t - 1, u - 1], table[:, t - 2, u - 1] + local[:, t - 1, u]]
            ways.append(table[:, t - 1, u - 2])
            if total == 1:  # The corner leads to the first cell only.
                ways[1:] = [torch.full_like(here, math.inf)] * 2
        else:
            ways = [table[:, t - 1, u - 1], table[:, t - 1, u], table[:, t, u - 1]]
        ways = [ways[0] + diagonal * here, ways[1] + here, ways[2] + here]
        best, choice = torch.stack(ways).min(0)
        table[:, t, u], choices[:, t, u] = best, choice.to(torch.int8)

    b, k = torch.arange(n_batch, device=device)[:, None], torch.arange(n_templates, device=device)
    t, u = torch.broadcast_tensors(lengths[:, None] - 1, sizes - 1)
    totals.copy_(table[b, t + 2, u + 2, k])
    going = totals.isfinite()
    for _ in range(n_frames + n_rows if trace else 0):
        choice = choices[b, t + 2, u + 2, k]
        uses[b, t, u, k] += going * torch.where(choice == 0, diagonal, 1)
        if limited:
            uses[b, (t - 1).clamp(min=0), u, k] += going & (choice == 1)
            t, u = t - 1 - (choice == 1).long(), u - 1 - (choice == 2).long()
        else:
            t, u = t - (choice != 2).long(), u - (choice != 1).long()
        going = going & (t >= 0) & (u >= 0)
        t, u = t.clamp(min=0), u.clamp(min=0)
