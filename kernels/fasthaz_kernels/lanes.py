"""Operations on lanes, which are `WIDTH` doubles that the processor computes together (SIMD).

Arithmetic on lanes compiles to vector instructions on any processor. Nothing depends on LLVM's loop vectoriser, which
silently gives up at a call, a branch or two arrays that might overlap. A comparison of lanes gives a mask, which holds
one boolean for each lane.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types

from fasthaz_kernels.jit import intrinsic
from fasthaz_kernels.numba_internals import CPU_FEATURES, false_bit, memset, populate_array
from fasthaz_kernels.tracing import (
    DOUBLE,
    INT32,
    INT64,
    Value,
    call,
    element_address,
    emit,
    integer,
    pick,
    traced,
    widened,
)

# Numba keeps a cache for each set of features, so code compiled for one width is never loaded for another.
NARROW = 8 if "+avx512f" in CPU_FEATURES else 4  # The doubles in one register. Running sums have this width.
WIDTH = 4 * NARROW  # Four independent chains hide each other's latency, and are few enough to stay in registers.
BLOCK = 128  # The patients that are worked on at once. A block's rows stay in the first-level cache.
DOUBLE_BYTES = 8
CACHE_LINE_BYTES = 64
_BYTE = ir.IntType(8)

Lanes: TypeAlias = Any  # Lanes exist only in compiled code.
Memory: TypeAlias = Any  # An array of doubles, read as rows of `BLOCK` numbers. Bounds are not checked.


@traced
def broadcast(number: float) -> Lanes:
    """Put `number` in every lane."""
    return widened(number, WIDTH)


@traced
def where(mask: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    """Take `chosen` where the mask is true and `other` elsewhere, as `np.where` does. Both are always computed."""
    return emit("select", mask, widened(chosen, mask.width), widened(other, mask.width))


@traced
def at_most(lanes: Lanes, bound: Lanes) -> Lanes:
    """Take the smaller of each lane and `bound`. A lane that is NaN stays NaN."""
    return where(lanes > bound, bound, lanes)


@traced
def at_least(lanes: Lanes, bound: Lanes) -> Lanes:
    """Take the larger of each lane and `bound`. A lane that is NaN stays NaN."""
    return where(lanes < bound, bound, lanes)


@traced
def mask_bits(mask: Lanes) -> Any:
    """Return an integer with one bit set for each true lane, so that `if mask_bits(mask)` asks whether any is true."""
    bits = emit("bitcast", mask, ir.IntType(mask.width))
    return emit("zext", bits, INT64)


def _address(blocks: Memory, row: int, position: int, pointee_type: Any) -> Value:
    """Return the address of a position in a row, as a pointer to `pointee_type`."""
    address = element_address(blocks, row * BLOCK + position)
    return emit("bitcast", address, pointee_type.as_pointer())


@traced
def get(blocks: Memory, row: int, position: int) -> Lanes:
    """Load the `WIDTH` numbers that start at `position` in a row."""
    return emit("load", _address(blocks, row, position, ir.VectorType(DOUBLE, WIDTH)), align=DOUBLE_BYTES)


@traced
def get_narrow(blocks: Memory, row: int, position: int) -> Lanes:
    """Load the `NARROW` numbers that start at `position` in a row."""
    return emit("load", _address(blocks, row, position, ir.VectorType(DOUBLE, NARROW)), align=DOUBLE_BYTES)


@traced
def put(blocks: Memory, row: int, position: int, lanes: Lanes) -> None:
    """Store lanes of any width, starting at `position` in a row."""
    emit("store", lanes, _address(blocks, row, position, lanes.type), align=DOUBLE_BYTES)


@traced
def put_rows(blocks: Memory, first_row: int, position: int, record: tuple[Lanes, ...]) -> None:
    """Store the members of `record` in consecutive rows, each at the same position."""
    for offset, lanes in enumerate(record):
        put(blocks, first_row + offset, position, lanes)


@traced
def copy_numbers(source: Memory, start: int, target: Memory, target_start: int, count: int) -> None:
    """Copy `count` numbers between two places that do not overlap."""
    target_address = _address(target, 0, target_start, _BYTE)
    source_address = _address(source, 0, start, _BYTE)
    byte_count = integer(count * DOUBLE_BYTES)
    is_volatile = Value(false_bit)
    call("llvm.memcpy.p0.p0.i64", ir.VoidType(), target_address, source_address, byte_count, is_volatile)


@traced
def prefetch(blocks: Memory, row: int, position: int) -> None:
    """Start to fetch one cache line from memory. This is harmless past the end of the array."""
    address = _address(blocks, row, position, _BYTE)
    for_reading = Value(INT32(0))
    into_second_level = Value(INT32(2))
    as_data = Value(INT32(1))
    call("llvm.prefetch.p0", ir.VoidType(), address, for_reading, into_second_level, as_data)


def _sum_halves(lanes: Lanes, width: int) -> Lanes:
    """Add the upper half of the lanes to the lower half, again and again until `width` lanes are left."""
    while lanes.width > width:
        half = lanes.width // 2
        lower = pick(lanes, range(half))
        upper = pick(lanes, range(half, lanes.width))
        lanes = emit("fadd", lower, upper)
    return lanes


@traced
def narrow(lanes: Lanes) -> Lanes:
    """Sum wide lanes down to `NARROW` ones that have the same total."""
    return _sum_halves(lanes, NARROW)


@traced
def total(lanes: Lanes) -> Any:
    """Sum the lanes to one number, in a fixed order."""
    return emit("extract_element", _sum_halves(lanes, 1), INT32(0))


def on_bits(instruction: str, lanes: Lanes, operand: int) -> Lanes:
    """Apply an integer instruction to the bits of each double. Only traced functions can call this."""
    integer_lanes = ir.VectorType(INT64, lanes.width)
    bits = emit("bitcast", lanes, integer_lanes)
    result = emit(instruction, bits, ir.Constant(integer_lanes, [operand] * lanes.width))
    return emit("bitcast", result, lanes.type)


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """Return a pointer to an array's numbers, to be indexed as if the array were flat.

    A view would do the same, but its reference count would be shared between threads, which is slow.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def new_scratch(_: Any, size: Any) -> Any:
    """Allocate `size` zeros that start on a cache line. This also compiles much faster than `np.zeros`."""
    array_type = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = arguments[0]
        byte_count = builder.mul(count, INT64(DOUBLE_BYTES))
        array = context.make_array(array_type)(context, builder)
        allocation = context.nrt.meminfo_alloc_aligned(builder, byte_count, CACHE_LINE_BYTES)
        start = context.nrt.meminfo_data(builder, allocation)
        memset(builder, start, byte_count, 0)
        populate_array(
            array,
            data=builder.bitcast(start, array.data.type),
            shape=[count],
            strides=[INT64(DOUBLE_BYTES)],
            itemsize=DOUBLE_BYTES,
            meminfo=allocation,
        )
        return array._getvalue()

    return array_type(types.int64), generate
