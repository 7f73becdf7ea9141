"""SIMD vectors of floats for numba, with loads, stores and arithmetic.

LLVM vectorises a loop only when it is long, and a word has about ten states. An explicit
vector type guarantees SIMD code, and LLVM maps it to whatever registers the processor has.
Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES

LANES = 8
"""For the recursions, whose float64 values then fill an AVX-512 register, or four of NEON's."""

WIDE = 16 if "+avx512f" in _FEATURES else LANES
"""For arithmetic in float32. numba caches each processor's kernels separately."""

_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def constant(vector_type: Any, value: float) -> Any:
    return ir.Constant(vector_type, [value] * vector_type.count)


def _suffix(vector_type: Any) -> str:
    return f"v{vector_type.count}{vector_type.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def emit(builder: Any, name: str, *args: Any) -> Any:
    """Call an LLVM intrinsic whose result has the type of its arguments."""
    return _call(builder, f"llvm.{name}.{_suffix(args[0].type)}", args[0].type, *args)


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, constant(ir.VectorType(_INT, lanes), 0))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", b, a), b, a)


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    """A pointer to a ``kind`` at ``array[index]``, the first two of ``args``."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [
        context.cast(builder, value, given, types.intp)
        for value, given in zip(cgutils.unpack_tuple(builder, args[1]), index_type, strict=True)
    ]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, kind.as_pointer())


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT, lanes), list(range(lanes)))
    return builder.icmp_signed("<", numbers, _broadcast(builder, builder.trunc(count, _INT), lanes))


def _loader(lanes: int) -> Any:
    """An intrinsic that reads elements of a C-contiguous array, starting at the tuple ``index``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, args, kind), align=4)

    return intrinsic(lambda _, array, index: (Vector(array.dtype, lanes)(array, index), generate))


def _broadcaster(lanes: int) -> Any:
    """An intrinsic that puts one element in every lane. Unlike ``array[index]`` it does not support
    negative indices, which lets LLVM address neighbouring elements from one register."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_value_type(signature.return_type).element
        pointer = _address(context, builder, signature, args, element)
        return _broadcast(builder, builder.load(pointer), lanes)

    return intrinsic(lambda _, array, index: (Vector(array.dtype, lanes)(array, index), generate))


load, load_wide = _loader(LANES), _loader(WIDE)
load_one, load_one_wide = _broadcaster(LANES), _broadcaster(WIDE)


@intrinsic
def gather(typing: Any, values: Any, indices: Any, index: Any) -> Any:
    """``values`` at the ``LANES`` numbers that start at ``indices[index]``. Separate loads are
    faster than the gather instruction on most processors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rest = types.none(indices, index), args[1:], context.get_value_type(indices.dtype)
        numbers = _address(context, builder, *rest)
        data = context.make_array(values)(context, builder, args[0]).data
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane in map(_INT, range(LANES)):
            number = builder.load(builder.gep(numbers, [lane]))
            vector = builder.insert_element(vector, builder.load(builder.gep(data, [number])), lane)
        return vector

    return Vector(values.dtype)(values, indices, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, args[2].type), align=4)

    return types.none(array, index, Vector(array.dtype, vector.lanes)), generate


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """:func:`load` that reads at most ``count`` elements, and fills the rest with zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        pointer = _address(context, builder, signature, args, kind)
        mask = _first_lanes(builder, args[2], LANES)
        name = f"llvm.masked.load.{_suffix(kind)}.p0"
        return _call(builder, name, kind, pointer, _INT(4), mask, constant(kind, 0.0))

    return Vector(array.dtype)(array, index, types.int64), generate


@intrinsic
def store_first(typing: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    """:func:`store` that writes at most ``count`` elements."""
    lanes = vector.lanes

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value, count = args[2:]
        pointer = _address(context, builder, signature, args, value.type)
        # A masked store is several times slower on some processors.
        with builder.if_else(builder.icmp_signed(">=", count, count.type(lanes))) as (whole, part):
            with whole:
                builder.store(value, pointer, align=4)
            with part:
                name = f"llvm.masked.store.{_suffix(value.type)}.p0"
                mask = _first_lanes(builder, count, lanes)
                _call(builder, name, ir.VoidType(), value, pointer, _INT(4), mask)

    return types.none(array, index, Vector(array.dtype, lanes), types.int64), generate


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """``value`` in every lane, with the dtype of the array or the type of the vector ``like``."""
    lanes = getattr(like, "lanes", LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[0], lanes)

    return Vector(like.dtype, lanes)(like.dtype, like), generate


@intrinsic
def cast(typing: Any, vector: Any, like: Any) -> Any:
    """``vector`` with the dtype of the array or vector ``like``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convert = builder.fpext if like.dtype.bitwidth > vector.dtype.bitwidth else builder.fptrunc
        kind = context.get_value_type(signature.return_type)
        return args[0] if like.dtype == vector.dtype else convert(args[0], kind)

    return Vector(like.dtype)(vector, like), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return a(a, a, a), lambda context, builder, signature, args: emit(builder, "fmuladd", *args)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of each pair, and ``a`` where either is NaN."""
    return a(a, a), lambda context, builder, signature, args: _larger(builder, *args)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, a), generate


@intrinsic
def flush(typing: Any, vector: Any, threshold: Any) -> Any:
    """Zero where the magnitude is below ``threshold``. Denormals slow whatever reads them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, limit = emit(builder, "fabs", args[0]), _broadcast(builder, args[1], LANES)
        small = builder.fcmp_ordered("<", size, limit)
        return builder.select(small, constant(size.type, 0.0), args[0])

    return vector(vector, vector.dtype), generate


def _any(builder: Any, flags: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(flags, bits), bits(0))


@intrinsic
def any_below(typing: Any, vector: Any, threshold: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _any(
            builder, builder.fcmp_ordered("<", args[0], _broadcast(builder, args[1], LANES))
        )

    return types.boolean(vector, vector.dtype), generate


@intrinsic
def any_nonzero(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _any(builder, builder.fcmp_unordered("!=", args[0], constant(args[0].type, 0.0)))

    return types.boolean(vector), generate


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """An intrinsic that puts the combination of all the lanes in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for distance in (4, 2, 1):
            order = ir.Constant(ir.VectorType(_INT, LANES), [i ^ distance for i in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, order))
        return value

    return intrinsic(lambda typing, vector: (vector(vector), generate))


lane_max = _reduction(_larger)
lane_sum = _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def sum_each(typing: Any, vectors: Any) -> Any:
    """The sums of a tuple of eight vectors, one in each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(a: Any, b: Any, span: int) -> Any:
            """Add lanes ``span`` apart. Bit ``span`` of a lane's index selects ``a`` or ``b``."""
            own = [i + LANES if i & span else i for i in range(LANES)]
            orders = [
                ir.Constant(ir.VectorType(_INT, LANES), [i ^ x for i in own]) for x in (0, span)
            ]
            return builder.fadd(*(builder.shuffle_vector(a, b, order) for order in orders))

        values = cgutils.unpack_tuple(builder, args[0])
        for span in (1, 2, 4):
            values = [fold(a, b, span) for a, b in zip(values[::2], values[1::2], strict=True)]
        return values[0]

    return vectors.dtype(vectors), generate


@intrinsic
def keep_loops_rolled(typing: Any) -> Any:
    """Stop LLVM from unrolling this function's loops. They are short and already fill the
    registers, so unrolling them causes register spills, and takes longer to compile."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.none(), generate


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(function, Vector, Vector)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
