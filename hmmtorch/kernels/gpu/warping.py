"""Time warping in Triton: a program for each sequence and block of templates, and a thread for
each template. Shapes are in ``kernels.warping``."""

# mypy: allow-untyped-defs

import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.kernels.gpu.launch import SERIAL, cdiv, launch
from hmmtorch.kernels.inputs import WarpInputs

FAR = tl.constexpr(float("inf"))
_TEMPLATES = 64


@triton.jit
def _ways(costs, table, left, t, u, valid, R, U, K, LIMITED: tl.constexpr, DIAGONAL: tl.constexpr):
    """The totals of the three steps into a cell, given the one to its ``left``. ``table`` keeps
    ``R`` rows, in turn."""
    here = tl.load(costs + (t * U + u) * K, valid, 0.0)
    above = table + ((t + R - 1) % R * U + u) * K
    across = tl.load(above - K, valid & (t > 0) & (u > 0), FAR)
    across = tl.where(t + u == 0, 0.0, across) + DIAGONAL * here
    if LIMITED:
        earlier = table + ((t + R - 2) % R * U + u - 1) * K
        down = tl.load(earlier, valid & (t > 1) & (u > 0), FAR)
        down += tl.load(costs + ((t - 1) * U + u) * K, valid & (t > 0), 0.0)
        along = tl.load(above - 2 * K, valid & (t > 0) & (u > 1), FAR)
    else:
        down, along = tl.load(above, valid & (t > 0), FAR), left
    return across, down + here, along + here


@triton.jit
def warp_templates(
    costs, lengths, sizes,
    table,  # (B, R, U, K). R is T if TRACE, and else 3.
    totals,  # out: (B, K)
    uses,  # out, if TRACE: (B, T, U, K), zeroed
    R, T, U, K,
    LIMITED: tl.constexpr, DIAGONAL: tl.constexpr, TRACE: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    b = tl.program_id(0).to(tl.int64)
    ks = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    valid = ks < K
    costs, uses = costs + b * T * U * K + ks, uses + b * T * U * K + ks
    table += b * R * U * K + ks
    length, size = tl.load(lengths + b), tl.load(sizes + ks, valid, 1)
    longest = tl.max(size, 0)
    for t in range(0, length):
        best = tl.full((BLOCK,), FAR, costs.dtype.element_ty)
        for u in range(0, longest):
            across, down, along = _ways(costs, table, best, t, u, valid, R, U, K, LIMITED, DIAGONAL)
            best = tl.minimum(across, tl.minimum(down, along))
            tl.store(table + (t % R * U + u) * K, best, valid)
        tl.debug_barrier()  # The thread that loads a template's cell need not have stored it.
    total = tl.load(table + ((length - 1) % R * U + size - 1) * K, valid, FAR)
    tl.store(totals + b * K + ks, total, valid)
    if TRACE:
        row, column, going = length - 1 + 0 * size, size - 1, valid & (tl.abs(total) < FAR)
        for _ in range(0, length + longest):
            left = tl.load(table + (row * U + column - 1) * K, going & (column > 0), FAR)
            a, d, e = _ways(costs, table, left, row, column, going, R, U, K, LIMITED, DIAGONAL)
            diagonal = a <= tl.minimum(d, e)
            downward = (d <= e) & ~diagonal
            sideways = ~(diagonal | downward)
            cell = uses + (row * U + column) * K
            tl.store(cell, tl.where(diagonal, 1.0 * DIAGONAL, 1.0), going)
            if LIMITED:
                tl.store(cell - U * K, 1.0, going & downward & (row > 0))
                row, column = row - 1 - downward.to(tl.int64), column - 1 - sideways.to(tl.int64)
            else:
                row, column = row - (~sideways).to(tl.int64), column - (~downward).to(tl.int64)
            going = going & (row >= 0) & (column >= 0)


def warp(inputs: WarpInputs, totals: Tensor, uses: Tensor) -> None:
    costs, lengths, sizes, limited, diagonal, trace = inputs
    n_batch, n_frames, n_rows, n_templates = costs.shape
    table = costs.new_empty(n_batch, n_frames if trace else 3, n_rows, n_templates)
    launch(
        warp_templates,
        (n_batch, cdiv(n_templates, _TEMPLATES)),
        *(costs, lengths, sizes, table, totals, uses if trace else totals),
        *(table.shape[1], n_frames, n_rows, n_templates),
        LIMITED=limited,
        DIAGONAL=diagonal,
        TRACE=trace,
        BLOCK=_TEMPLATES,
        num_warps=1,
        **SERIAL,
    )
