"""Operations on lanes: `WIDTH` doubles that are computed together.

Arithmetic on lanes is vector instructions by construction, on any processor. Nothing rests on LLVM's loop vectoriser,
which gives up in silence at a call, a branch or a possible alias.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.np.arrayobj import populate_array

from fasthaz_kernels.jit import intrinsic
from fasthaz_kernels.tracing import DOUBLE, INT32, INT64, Value, call, emit, integer, pick, traced, widened

# Numba keeps a cache for each set of features, so code compiled for one width is never loaded for another.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
NARROW = 8 if "+avx512f" in _FEATURES else 4  # One register's worth, for running sums.
WIDTH = 4 * NARROW  # Enough that independent chains hide each other's latency, and few enough to stay in registers.
BLOCK = 128  # Patients worked on at once: a block's rows stay in the first-level cache.

Lanes: TypeAlias = Any  # They exist only in compiled code.
Memory: TypeAlias = Any  # An array of doubles, taken as rows of `BLOCK` numbers. Bounds are not checked.


@traced
def broadcast(number: float) -> Lanes:
    """`number` in every lane."""
    return widened(number, WIDTH)


@traced
def where(mask: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return emit("select", mask, widened(chosen, mask.width), widened(other, mask.width))


@traced
def at_most(lanes: Lanes, limit: Lanes) -> Lanes:
    return where(lanes > limit, limit, lanes)  # This way round, NaN stays NaN.


@traced
def at_least(lanes: Lanes, limit: Lanes) -> Lanes:
    return where(lanes < limit, limit, lanes)


@traced
def mask_bits(mask: Lanes) -> Any:
    """An integer with a bit set for each lane that is true."""
    return emit("zext", emit("bitcast", mask, ir.IntType(mask.width)), INT64)


def _address(blocks: Memory, row: int, position: int, target: Any) -> Value:
    return emit("bitcast", emit("gep", blocks, [integer(row * BLOCK + position).code]), target.as_pointer())


@traced
def get(blocks: Memory, row: int, position: int) -> Lanes:
    """The lanes that start at `position` in a row."""
    return emit("load", _address(blocks, row, position, ir.VectorType(DOUBLE, WIDTH)), align=8)


@traced
def get_narrow(blocks: Memory, row: int, position: int) -> Lanes:
    return emit("load", _address(blocks, row, position, ir.VectorType(DOUBLE, NARROW)), align=8)


@traced
def put(blocks: Memory, row: int, position: int, lanes: Lanes) -> None:
    emit("store", lanes, _address(blocks, row, position, lanes.type), align=8)


@traced
def put_rows(blocks: Memory, first_row: int, position: int, record: tuple[Lanes, ...]) -> None:
    for k, lanes in enumerate(record):
        put(blocks, first_row + k, position, lanes)


@traced
def copy_numbers(source: Memory, start: int, target: Memory, target_start: int, count: int) -> None:
    ends = (_address(*place, ir.IntType(8)) for place in ((target, 0, target_start), (source, 0, start)))
    call("llvm.memcpy.p0.p0.i64", ir.VoidType(), *ends, integer(count * 8), Value(cgutils.false_bit))


@traced
def prefetch(blocks: Memory, row: int, position: int) -> None:
    """Start to fetch one cache line. Harmless past the end of the array."""
    to_read_soon = (Value(INT32(k)) for k in (0, 2, 1))
    call("llvm.prefetch.p0", ir.VoidType(), _address(blocks, row, position, ir.IntType(8)), *to_read_soon)


def _halve(lanes: Lanes, width: int) -> Lanes:
    while lanes.width > width:
        lanes = emit("fadd", pick(lanes, range(lanes.width // 2)), pick(lanes, range(lanes.width // 2, lanes.width)))
    return lanes


@traced
def narrow(lanes: Lanes) -> Lanes:
    """Wide lanes summed down to `NARROW` ones."""
    return _halve(lanes, NARROW)


@traced
def total(lanes: Lanes) -> Any:
    """The sum of the lanes, in a fixed order."""
    return emit("extract_element", _halve(lanes, 1), INT32(0))


def on_bits(instruction: str, lanes: Lanes, operand: int) -> Lanes:
    """An integer instruction on the bits of the doubles. For traced functions."""
    integers = ir.VectorType(INT64, lanes.width)
    result = emit(instruction, emit("bitcast", lanes, integers), ir.Constant(integers, [operand] * lanes.width))
    return emit("bitcast", result, lanes.type)


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """An array's numbers, to be indexed as one flat run. Unlike a view, it counts no reference between threads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def new_scratch(_: Any, size: Any) -> Any:
    """Zeros that start on a cache line. It also compiles much faster than `np.zeros`."""
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        length, array = builder.mul(values[0], INT64(8)), context.make_array(kind)(context, builder)
        memory = context.nrt.meminfo_alloc_aligned(builder, length, 64)
        start = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, start, length, 0)
        populate_array(array, builder.bitcast(start, array.data.type), [values[0]], [INT64(8)], 8, memory)
        return array._getvalue()

    return kind(types.int64), generate
