"""Diagonal Gaussian mixtures in Triton. Frames are ``(B, T, D)``, and ``models`` names each row's.

Densities come from differences, so nothing cancels. ``lines`` is ``(G, M, D, 2, S)``: the means and
the inverse deviations, with the states last so that a tile's loads are adjacent.
"""

# mypy: allow-untyped-defs

import triton
import triton.language as tl

from hmmtorch.kernels.gpu.pairs import NEVER

_NARROW = tl.constexpr(16.0)
"""Moments about the origin would cancel for a mean that is this many deviations from it."""


@triton.jit
def _frames_of(T, BLOCK_T: tl.constexpr):
    """This program's row of the batch, its frames' flat positions, and which of them exist."""
    program, n_blocks = tl.program_id(0).to(tl.int64), tl.cdiv(T, BLOCK_T)
    b = program // n_blocks
    times = program % n_blocks * BLOCK_T + tl.arange(0, BLOCK_T)
    return b, b * T + times, times < T


@triton.jit
def _density(x, inside, line, peak, real, S, D):
    """One component's weighted log densities. The pointers to frames and to states broadcast."""
    distance = tl.full((inside & real).shape, 0, x.dtype.element_ty)
    for d in range(0, D):
        z = tl.load(x + d, inside, 0.0) - tl.load(line + 2 * d * S, real, 0.0)
        z *= tl.load(line + (2 * d + 1) * S, real, 0.0)
        distance += z * z
    return tl.load(peak, real, 0.0) - 0.5 * distance


@triton.jit
def _mixture(x, inside, line, peak, real, S, M, D):
    """The best component's log density or 0, and the sum of all relative to that."""
    top = tl.full((inside & real).shape, NEVER, x.dtype.element_ty)
    total = tl.full(top.shape, 0, top.dtype)
    for m in range(0, M):
        density = _density(x, inside, line + m * D * 2 * S, peak + m, real, S, D)
        lead = tl.where(density == NEVER, NEVER, density - top)
        ratio = tl.exp(-tl.abs(lead))
        total = tl.where(lead > 0, total * ratio + 1.0, total + ratio)
        top = tl.maximum(top, density)
    return tl.where(top == NEVER, 0.0, top), total


@triton.jit(do_not_specialize=["T"])
def scores(
    frames, models, lines,
    log_peak,  # (G, S, M)
    out,  # (B, T, S)
    T, S, M, D,
    OWN: tl.constexpr, BLOCK_T: tl.constexpr, BLOCK_S: tl.constexpr,
):  # fmt: skip
    b, rows, inside = _frames_of(T, BLOCK_T)
    g = tl.load(models + b) if OWN else 0
    rows, inside = rows[:, None], inside[:, None]
    states = tl.program_id(1) * BLOCK_S + tl.arange(0, BLOCK_S)[None, :]
    line, peak = lines + g * M * D * 2 * S + states, log_peak + (g * S + states) * M
    level, total = _mixture(frames + rows * D, inside, line, peak, states < S, S, M, D)
    tl.store(out + rows * S + states, level + tl.log(total), inside & (states < S))


@triton.jit(do_not_specialize=["T"])
def moments(
    frames, models, lines, log_peak,
    occupancy,  # (B, T, S)
    counts, first, second,  # out, zeroed: (G, S, M), (G, S, M, D), (G, S, M, D)
    T, S, M, D,
    OWN: tl.constexpr, PRECISION: tl.constexpr,
    BLOCK_T: tl.constexpr, BLOCK_S: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    """The sums over a tile's frames are matrix products, which are then centred on the means."""
    b, rows, inside = _frames_of(T, BLOCK_T)
    g = tl.load(models + b) if OWN else 0
    states = tl.program_id(1) * BLOCK_S + tl.arange(0, BLOCK_S)[:, None]
    x, seen, real = frames + rows[None, :] * D, inside[None, :], states < S
    DTYPE: tl.constexpr = frames.dtype.element_ty
    mass = tl.load(occupancy + rows[None, :] * S + states, seen & real, 0.0).to(DTYPE)
    if tl.max((mass != 0).to(tl.int32)) > 0:
        line, gaussians = lines + g * M * D * 2 * S + states, (g * S + states) * M
        level, total = _mixture(x, seen, line, log_peak + gaussians, real, S, M, D)
        mass /= tl.maximum(total, 1.0)
        for m in range(0, M):
            density = _density(x, seen, line, log_peak + gaussians + m, real, S, D)
            shares = mass * tl.exp(density - level)
            count = tl.sum(shares, 1, keep_dims=True)
            tl.atomic_add(counts + gaussians + m, count.to(tl.float64), real, sem="relaxed")
            sums = (gaussians + m) * D
            for lowest in range(0, D, BLOCK_D):
                features = lowest + tl.arange(0, BLOCK_D)[None, :]
                wanted = real & (features < D)
                means = tl.load(line + 2 * features * S, wanted, 0.0)
                reach = tl.abs(means * tl.load(line + (2 * features + 1) * S, wanted, 0.0))
                if tl.max(reach) < _NARROW:
                    at = frames + rows[:, None] * D + features
                    tile = tl.load(at, inside[:, None] & (features < D), 0.0)
                    raw = tl.dot(shares, tile, input_precision=PRECISION, out_dtype=DTYPE)
                    square = tl.dot(shares, tile * tile, input_precision=PRECISION, out_dtype=DTYPE)
                    linear = raw - count * means
                    square -= means * (raw + linear)
                else:
                    linear, square = tl.full(means.shape, 0, DTYPE), tl.full(means.shape, 0, DTYPE)
                    for d in range(lowest, tl.minimum(lowest + BLOCK_D, D)):
                        z = tl.load(x + d, seen, 0.0) - tl.load(line + 2 * d * S, real, 0.0)
                        linear = tl.where(features == d, tl.sum(shares * z, 1)[:, None], linear)
                        square = tl.where(features == d, tl.sum(shares * z * z, 1)[:, None], square)
                tl.atomic_add(first + sums + features, linear.to(tl.float64), wanted, sem="relaxed")
                tl.atomic_add(
                    second + sums + features, square.to(tl.float64), wanted, sem="relaxed"
                )
            line += D * 2 * S
