"""``exp`` and ``log`` of a vector, as polynomials. The C library's versions are scalar."""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba.extending import intrinsic

from hmmtorch.kernels.cpu.support.simd import constant, emit


class _Format(NamedTuple):
    bits: int
    mantissa: int
    bias: int
    exp_terms: int
    log_terms: int


# The series stop where their remainders fall below the format's rounding error.
_FORMATS = {32: _Format(32, 23, 127, 8, 5), 64: _Format(64, 52, 1023, 14, 11)}

# ln 2 in two parts. The first has so few bits that its multiples are exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = -2.1219444005469058e-4


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme. Its dependency chain is shorter than Horner's, and latency dominates."""
    terms = [constant(x.type, value) for value in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[-1:] if len(terms) % 2 else []
        terms = [emit(builder, "fmuladd", high, x, low) for low, high in pairs] + odd_one
        x = builder.fmul(x, x)
    return terms[0]


@intrinsic
def exp(typing: Any, vector: Any) -> Any:
    """``exp(x)`` for ``x <= 0``. It is 0 where the result would be denormal, and for NaN, which
    is what ``-inf - -inf`` gives at an unreachable state."""
    form = _FORMATS[vector.dtype.bitwidth]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,), kind = args, args[0].type
        integers = ir.VectorType(ir.IntType(form.bits), kind.count)
        # Adding this rounds x / ln 2 to an integer, and leaves it, biased, in the low bits.
        magic = constant(kind, 1.5 * 2.0**form.mantissa + form.bias)
        rounded = emit(builder, "fmuladd", x, constant(kind, 1 / math.log(2)), magic)
        power = builder.fsub(rounded, magic)
        rest = emit(builder, "fmuladd", power, constant(kind, -_LN2_HIGH), x)
        rest = emit(builder, "fmuladd", power, constant(kind, -_LN2_LOW), rest)
        series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(form.exp_terms)])
        scale = builder.shl(builder.bitcast(rounded, integers), constant(integers, form.mantissa))
        normal = builder.fcmp_ordered(">", x, constant(kind, (2 - form.bias) * math.log(2)))
        result = builder.fmul(series, builder.bitcast(scale, kind))
        return builder.select(normal, result, constant(kind, 0.0))

    return vector(vector), generate


@intrinsic
def log(typing: Any, vector: Any) -> Any:
    """``log(x)`` for positive ``x``. It is finite at 0, where callers add it to ``-inf``."""
    form = _FORMATS[vector.dtype.bitwidth]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,), kind = args, args[0].type
        integers = ir.VectorType(ir.IntType(form.bits), kind.count)
        mantissa, one = constant(integers, form.mantissa), constant(kind, 1.0)
        # x = 2**power * m, with m between sqrt(1/2) and sqrt(2).
        bits = builder.bitcast(x, integers)
        lowest = builder.bitcast(constant(kind, math.sqrt(0.5)), integers)
        power = builder.ashr(builder.sub(bits, lowest), mantissa)
        m = builder.bitcast(builder.sub(bits, builder.shl(power, mantissa)), kind)
        # log m = 2 atanh(s).
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        odd_terms = [2 / (2 * n + 1) for n in range(form.log_terms)]
        log_m = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), odd_terms))
        power = builder.sitofp(
            builder.trunc(power, ir.VectorType(ir.IntType(32), kind.count)), kind
        )
        return emit(builder, "fmuladd", power, constant(kind, math.log(2)), log_m)

    return vector(vector), generate
