"""Diagonal Gaussian mixtures in Triton, from differences. Nothing cancels, and there is no matrix
product for TF32 to coarsen. Frames are ``(B, T, D)``, and ``models`` names each row's model."""

# mypy: allow-untyped-defs
# Triton reads a kernel's annotations as types of its own, so pointers and sizes carry none.

import triton
import triton.language as tl

NEVER = tl.constexpr(float("-inf"))


@triton.jit
def _add_density(top, total, density):
    """One step of a running log-sum-exp, held as ``top + log(total)``."""
    higher = tl.maximum(top, density)
    level = tl.where(higher == NEVER, 0.0, higher)
    return higher, total * tl.exp(top - level) + tl.exp(density - level)


@triton.jit
def _frames_of(T, BLOCK_T: tl.constexpr):
    """This program's row of the batch, its frames' flat positions, and which of them exist."""
    program, n_blocks = tl.program_id(0).to(tl.int64), tl.cdiv(T, BLOCK_T)
    b = program // n_blocks
    times = program % n_blocks * BLOCK_T + tl.arange(0, BLOCK_T)
    return b, b * T + times, times < T


@triton.jit
def scores(
    frames, models,
    means, inverse_std,  # (G, M, D, S): states last, so that a tile's loads are adjacent
    log_peak,  # (G, M, S)
    out,  # (B, T, S)
    T, S, M, D,
    BLOCK_T: tl.constexpr, BLOCK_S: tl.constexpr,
):  # fmt: skip
    b, rows, inside = _frames_of(T, BLOCK_T)
    g = tl.load(models + b)
    states = tl.program_id(1) * BLOCK_S + tl.arange(0, BLOCK_S)
    top = tl.full((BLOCK_T, BLOCK_S), NEVER, out.dtype.element_ty)
    total = tl.zeros((BLOCK_T, BLOCK_S), out.dtype.element_ty)
    for m in range(0, M):
        distance = tl.zeros((BLOCK_T, BLOCK_S), out.dtype.element_ty)
        for d in range(0, D):
            at = ((g * M + m) * D + d) * S + states
            x = tl.load(frames + rows * D + d, inside, 0.0)[:, None]
            z = x - tl.load(means + at, states < S, 0.0)[None, :]
            z *= tl.load(inverse_std + at, states < S, 0.0)[None, :]
            distance += z * z
        peak = tl.load(log_peak + (g * M + m) * S + states, states < S, 0.0)[None, :]
        top, total = _add_density(top, total, peak - 0.5 * distance)
    wanted = inside[:, None] & (states < S)[None, :]
    tl.store(out + rows[:, None] * S + states[None, :], top + tl.log(total), wanted)


@triton.jit
def _density(x, means, inverse_std, log_peak, gaussian, features, D):
    at = gaussian * D + features
    deviation = x - tl.load(means + at, features < D, 0.0)[None, :]
    z = deviation * tl.load(inverse_std + at, features < D, 0.0)[None, :]
    return tl.load(log_peak + gaussian) - 0.5 * tl.sum(z * z, 1), deviation


@triton.jit
def moments(
    frames, models,
    means, inverse_std,  # (G, S, M, D)
    log_peak,  # (G, S, M)
    occupancy,  # (B, T, S)
    counts, first, second,  # out, zeroed: (G, S, M), (G, S, M, D), (G, S, M, D)
    T, S, M, D,
    BLOCK_T: tl.constexpr, BLOCK_D: tl.constexpr,
):  # fmt: skip
    b, rows, inside = _frames_of(T, BLOCK_T)
    state = tl.program_id(1)
    mass = tl.load(occupancy + rows * S + state, inside, 0.0)
    if tl.sum((mass != 0).to(tl.int32), 0) > 0:
        base = (tl.load(models + b) * S + state) * M
        features = tl.arange(0, BLOCK_D)
        wanted = inside[:, None] & (features < D)[None, :]
        x = tl.load(frames + rows[:, None] * D + features[None, :], wanted, 0.0)
        top = tl.full((BLOCK_T,), NEVER, frames.dtype.element_ty)
        total = tl.zeros((BLOCK_T,), frames.dtype.element_ty)
        for m in range(0, M):
            density, _deviation = _density(x, means, inverse_std, log_peak, base + m, features, D)
            top, total = _add_density(top, total, density)
        level = tl.where(top == NEVER, 0.0, top)
        for m in range(0, M):
            density, deviation = _density(x, means, inverse_std, log_peak, base + m, features, D)
            share = tl.exp(density - level) * mass / tl.maximum(total, 1.0)
            weighted = share[:, None] * deviation
            linear, square = tl.sum(weighted, 0), tl.sum(weighted * deviation, 0)
            at = (base + m) * D + features
            tl.atomic_add(counts + base + m, tl.sum(share, 0).to(tl.float64), sem="relaxed")
            tl.atomic_add(first + at, linear.to(tl.float64), features < D, sem="relaxed")
            tl.atomic_add(second + at, square.to(tl.float64), features < D, sem="relaxed")
