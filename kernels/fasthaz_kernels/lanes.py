"""A Numba type for `WIDTH` doubles that are computed together.

Arithmetic on lanes is vector instructions by construction, on any processor. Nothing rests on LLVM's loop vectoriser,
which gives up in silence at a call, a branch or a possible alias.
"""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from fasthaz_kernels.jit import OutVector, inline, intrinsic

WIDTH = 32  # Several registers' worth, so that independent chains hide each other's latency.
NARROW = 8  # One register's worth, for running sums.
BLOCK = 128  # Patients worked on at once: a block's rows stay in the first-level cache.

Lanes: TypeAlias = Any  # They exist only in compiled code.
_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int, bits: int = 64) -> None:
        self.width, self.bits = width, bits
        super().__init__(f"lanes{width}x{bits}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE if kind.bits == 64 else ir.IntType(1), kind.width))


_WIDE, _NARROW, _MASK = _LanesType(WIDTH), _LanesType(NARROW), _LanesType(WIDTH, bits=1)


def _shuffle(builder: Any, value: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT32, len(picks)), picks))


def _as_lanes(context: Any, builder: Any, kinds: Any, values: Any, width: int = WIDTH) -> list[Any]:
    def spread(kind: Any, value: Any) -> Any:
        one = ir.Constant(ir.VectorType(_DOUBLE, 1), None)
        number = context.cast(builder, value, kind, types.float64)
        return _shuffle(builder, builder.insert_element(one, number, _INT32(0)), [0] * width)

    return [v if isinstance(k, _LanesType) else spread(k, v) for k, v in zip(kinds, values, strict=True)]


def _define(operation: Any, emit: Any, result: _LanesType | None = None) -> None:
    """Define a binary operator on lanes, where either side may be a plain number."""

    def typer(left: Any, right: Any) -> Any:
        lanes = [kind for kind in (left, right) if isinstance(kind, _LanesType)]
        return (result or lanes[0]) if lanes else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_lanes(context, builder, signature.args, values, signature.return_type.width))

    type_callable(operation)(lambda _: typer)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operation in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define(_operation, lambda builder, a, b, name=_instruction: getattr(builder, name)(a, b, flags=["contract"]))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), lambda builder, a, b, symbol=_symbol: builder.fcmp_ordered(symbol, a, b), _MASK)
_define(operator.and_, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, lambda builder, a, b: builder.or_(a, b))
type_callable(operator.neg)(lambda _: lambda value: value if isinstance(value, _LanesType) else None)
lower_builtin(operator.neg, _LanesType)(lambda context, builder, signature, values: builder.fneg(values[0]))
type_callable(abs)(lambda _: lambda value: value if isinstance(value, _LanesType) else None)


@lower_builtin(abs, _LanesType)  # type: ignore[untyped-decorator]
def _absolute(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = values[0].type
    name = f"llvm.fabs.v{kind.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), values)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _WIDE(number), lambda context, builder, signature, values: _as_lanes(context, builder, [number], values)[0]


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*_as_lanes(context, builder, signature.args, values))

    return _WIDE(mask, chosen, other), generate


@intrinsic
def mask_bits(_: Any, mask: Any) -> Any:
    """An integer with a bit set for each lane that is true."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), _INT64)

    return types.int64(mask), generate


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """An array's numbers, to be indexed as one flat run. Unlike a view, it counts no reference between threads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


def _address(context: Any, builder: Any, signature: Any, values: Any, target: Any) -> Any:
    """Where `values[:3]`, which are (blocks, row, position), point. Bounds are not checked."""
    kind = signature.args[0]
    start = (
        values[0] if isinstance(kind, types.CPointer) else context.make_array(kind)(context, builder, values[0]).data
    )
    offset = builder.add(builder.mul(values[1], _INT64(BLOCK)), values[2])
    return builder.bitcast(builder.gep(start, [offset]), target.as_pointer())


def _loader(kind: _LanesType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, context.get_value_type(kind)), align=8)

    return intrinsic(lambda _, blocks, row, position: (kind(blocks, types.int64, types.int64), generate))


# get(blocks, row, position): the lanes that start at `position` in a row of `BLOCK` numbers.
get, get_narrow = _loader(_WIDE), _loader(_NARROW)


@intrinsic
def put(_: Any, blocks: Any, row: Any, position: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values, values[3].type), align=8)

    return (types.none(blocks, types.int64, types.int64, lanes), generate) if isinstance(lanes, _LanesType) else None


@intrinsic
def prefetch(_: Any, blocks: Any, row: Any, position: Any) -> Any:
    """Start to fetch one cache line. Harmless past the end of the array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = _address(context, builder, signature, values, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])

    return types.none(blocks, types.int64, types.int64), generate


def _halve(builder: Any, value: Any, width: int) -> Any:
    while value.type.count > width:
        half = value.type.count // 2
        lanes = list(range(2 * half))
        value = builder.fadd(_shuffle(builder, value, lanes[:half]), _shuffle(builder, value, lanes[half:]))
    return value


@intrinsic
def narrow(_: Any, lanes: Any) -> Any:
    """Wide lanes summed down to `NARROW` ones."""
    return _NARROW(lanes), lambda context, builder, signature, values: _halve(builder, values[0], NARROW)


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_halve(builder, values[0], 1), _INT32(0))

    return types.float64(lanes), generate


def _bitwise(instruction: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(_INT64, WIDTH)
        operand = _shuffle(builder, builder.bitcast(values[1], ir.VectorType(_INT64, 1)), [0] * WIDTH)
        result = getattr(builder, instruction)(builder.bitcast(values[0], integers), operand)
        return builder.bitcast(result, values[0].type)

    return intrinsic(lambda _, lanes, integer: (_WIDE(lanes, types.int64), generate))


# Integer operations on the bits of the doubles, as (lanes, integer).
bits_add, bits_and, bits_left, bits_right = (_bitwise(name) for name in ("add", "and_", "shl", "lshr"))


@inline
def at_most(lanes: Lanes, limit: float) -> Lanes:
    return where(lanes > limit, limit, lanes)  # This way round, NaN stays NaN.


@inline
def at_least(lanes: Lanes, limit: float) -> Lanes:
    return where(lanes < limit, limit, lanes)


@inline
def new_scratch(size: int) -> OutVector:
    """Zeros that start on a cache line."""
    memory = np.zeros(size + 8)
    skip = (-np.int64(memory.ctypes.data) % 64) // 8
    return memory[skip : skip + size]
