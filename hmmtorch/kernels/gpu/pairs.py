"""Log probabilities as pairs of floats, so that float32 recursions lose nothing as they grow.

A value is ``high + low``. ``high`` is a state's running offset, and ``low`` holds what rounding
took from it. In float32 that is 48 bits, also for a state far below the best of its frame, which
one offset for the whole frame would not give. In memory the lows lie one ``plane`` after the highs.
"""

# mypy: allow-untyped-defs
# Triton reads a kernel's annotations as types of its own, so pointers and sizes carry none.

import torch
import triton
import triton.language as tl
from torch import Tensor

NEVER = tl.constexpr(float("-inf"))
_NO_CHOICE = tl.constexpr(2**31 - 1)


def planes_of(values: Tensor, dtype: torch.dtype) -> Tensor:
    """:func:`split` for a whole tensor, along a new first axis."""
    high = values.to(dtype)
    return torch.stack([high, (values - high).nan_to_num(0.0, 0.0, 0.0).to(dtype)])


@triton.jit
def split(x, DTYPE: tl.constexpr):
    high = x.to(DTYPE)
    return high, tl.where(-tl.abs(high) > NEVER, (x - high.to(x.dtype)).to(DTYPE), 0.0)


@triton.jit
def add(high, low, x):
    """A pair plus a float, by Knuth's two-sum."""
    total = high + x
    part = total - high
    error = (high - (total - part)) + (x - part)
    return total, tl.where(-tl.abs(total) > NEVER, low + error, 0.0)


@triton.jit
def empty_sum(zeros):
    """A sum in either semiring, in each lane of a tile: the best pair so far, all the terms
    relative to it, and the best one's number. A NaN among the terms shows in the third."""
    return zeros + NEVER, zeros, zeros, zeros.to(tl.int32)


@triton.jit
def add_term(sums, high, low, weight, number, BEST: tl.constexpr):
    """Add the pair times ``weight``. Of equal terms, the first stays the best."""
    top, rest, total, choice = sums
    high, low = add(high, low, weight)
    lead = tl.where(high == NEVER, NEVER, (high - top) + (low - rest))
    better = lead > 0
    if BEST:
        total = tl.where(lead != lead, lead, total)
        choice = tl.where(better, number, choice)
    else:
        ratio = tl.exp(-tl.abs(lead))
        total = tl.where(better, total * ratio + 1.0, total + ratio)
    return tl.where(better, high, top), tl.where(better, low, rest), total, choice


@triton.jit
def fold(sums, BEST: tl.constexpr):
    """Join the lanes along the last axis."""
    tops, rests, total, choice = sums
    top = tl.max(tops, -1)
    leads = tl.where(tops == NEVER, NEVER, (tops - tl.expand_dims(top, -1)) + rests)
    rest = tl.where(top == NEVER, 0.0, tl.max(leads, -1))
    leads -= tl.expand_dims(rest, -1)
    if BEST:
        choice = tl.min(tl.where(leads == 0, choice, _NO_CHOICE), -1)
    else:
        total, choice = total * tl.exp(leads), tl.full(top.shape, 0, tl.int32)
    return top, rest, tl.sum(total, -1), choice


@triton.jit
def value_of(sums, BEST: tl.constexpr):
    top, rest, total, _choice = sums
    if not BEST:
        total = tl.log(total)
    return add(top, 0.0, rest + total)
