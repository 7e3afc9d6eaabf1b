"""Compile functions that have no branches, at almost no cost, by tracing them.

Numba takes some 50 ms to compile the smallest function, and the likelihood has dozens. A `traced` function is instead
run by Python while its calling kernel compiles. Its arguments are then `Value`s, which stand for the numbers to come.
Each operation on a `Value` writes one LLVM instruction straight into the kernel, and returns a `Value` for the result.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from fasthaz_kernels.jit import F
from fasthaz_kernels.numba_internals import alloca_once_value, cpu_target, for_range_slice, get_or_insert_function

DOUBLE = ir.DoubleType()
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)
_BOOLEAN = ir.IntType(1)
_NUMBA_SCALARS = {DOUBLE: types.float64, INT64: types.int64, _BOOLEAN: types.boolean}

# The keys are names in Python's `operator` module, and the values are LLVM's.
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_LOGICAL = ("and_", "or_")

# The last builder receives the instructions. One stack is enough, as Numba compiles on one thread at a time.
_builders: list[Any] = []


class LanesType(types.Type):  # type: ignore[misc]
    """This is Numba's type for a vector of doubles, or for a mask, which is a vector of booleans."""

    def __init__(self, width: int, is_mask: bool) -> None:
        self.vector = ir.VectorType(_BOOLEAN if is_mask else DOUBLE, width)
        super().__init__(f"mask{width}" if is_mask else f"lanes{width}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    """Tell Numba to hold lanes as one LLVM vector."""

    def __init__(self, manager: Any, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


class Value:
    """A value stands for lanes, a mask, a number or the start of an array, in the code that is being written.

    `code` is the LLVM value and `type` is its LLVM type. `width` is the number of lanes, or 0 if it is not a vector.
    The binary operators are added at the end of this file.
    """

    def __init__(self, code: Any) -> None:
        self.code = code
        self.type = code.type
        self.width = getattr(code.type, "count", 0)

    def __bool__(self) -> NoReturn:
        raise TypeError("A traced function cannot branch on its arguments. Use `where`, or make it `inline`.")

    def __getitem__(self, index: "Value | int") -> "Value":
        return emit("load", element_address(self, index))

    def __setitem__(self, index: "Value | int", number: "Value") -> None:
        emit("store", number, element_address(self, index))

    def __neg__(self) -> "Value":
        return emit("fneg", self)

    def __abs__(self) -> "Value":
        suffix = f"v{self.width}f64" if self.width else "f64"
        return call(f"llvm.fabs.{suffix}", self.type, self)


def emit(instruction: str, *operands: Any, **options: Any) -> Value:
    """Write one instruction into the kernel. `instruction` names a method of llvmlite's `IRBuilder`."""
    codes = [operand.code if isinstance(operand, Value) else operand for operand in operands]
    write = getattr(_builders[-1], instruction)
    return Value(write(*codes, **options))


def call(name: str, returns: Any, *operands: Value) -> Value:
    """Write a call of the LLVM intrinsic `name`, whose result has the LLVM type `returns`."""
    function_type = ir.FunctionType(returns, [operand.type for operand in operands])
    function = get_or_insert_function(_builders[-1].module, function_type, name)
    return emit("call", function, [operand.code for operand in operands])


def integer(number: Value | int) -> Value:
    """Turn a Python integer into a constant of the kernel. A `Value` is returned as it is."""
    return number if isinstance(number, Value) else Value(INT64(number))


def element_address(array: Value, index: Value | int) -> Value:
    """Return the address of one element of an array, which is indexed as if it were flat."""
    return emit("gep", array, [integer(index).code])


def pick(lanes: Value, places: Sequence[int], more: Value | None = None) -> Value:
    """Return the lanes at the positions `places`. Positions past the end of `lanes` continue into `more`."""
    positions = ir.Constant(ir.VectorType(INT32, len(places)), list(places))
    return emit("shuffle_vector", lanes, lanes if more is None else more, positions)


def widened(number: Value | float, width: int) -> Value:
    """Convert a number to a double, and repeat it in `width` lanes unless that is 0. Lanes stay as they are."""
    value = number if isinstance(number, Value) else Value(DOUBLE(float(number)))
    if value.type == INT64:
        value = emit("sitofp", value, DOUBLE)
    if value.width or not width:
        return value
    undefined = ir.Constant(ir.VectorType(DOUBLE, 1), None)
    one_lane = emit("insert_element", undefined, value, INT32(0))
    return pick(one_lane, [0] * width)


def steps(start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """Loop like `range`, but as a loop in the compiled code, where Python's own would be unrolled.

    The body is traced once, so one iteration can pass a result to the next only through memory.
    """
    bounds = [integer(bound).code for bound in (start, stop, step)]
    with for_range_slice(_builders[-1], *bounds) as (index, _):
        yield Value(index)


def summed(start: Any, stop: Any, first: Value, term: Callable[[Any], Value]) -> Any:
    """Return `first` plus the sum of `term(j)` for j in `range(start, stop)`."""
    accumulator = alloca_once_value(_builders[-1], first.code)
    for j in steps(start, stop):
        updated = _binary_operation("add", emit("load", accumulator), term(j))
        emit("store", updated, accumulator)
    return emit("load", accumulator)


def _is_integer(operand: Value | float) -> bool:
    if isinstance(operand, Value):
        return bool(operand.type == INT64)
    return type(operand) is int


def _binary_operation(name: str, left: Any, right: Any) -> Value:
    """Write the operator `name`. Integers stay integers as in Python, and a number beside lanes is broadcast."""
    if name in _LOGICAL:
        return emit(name, left, right)
    if name in ("add", "sub", "mul") and _is_integer(left) and _is_integer(right):
        return emit(name, integer(left), integer(right))
    width = max(getattr(left, "width", 0), getattr(right, "width", 0))
    left = widened(left, width)
    right = widened(right, width)
    if name in _COMPARISONS:
        return emit("fcmp_ordered", _COMPARISONS[name], left, right)
    # "contract" lets LLVM fuse a multiplication with an addition, and allows no other rearrangement.
    return emit(_ARITHMETIC[name], left, right, flags=["contract"])


def _from_numba(context: Any, numba_type: Any, code: Any) -> Any:
    """Convert an argument from the calling kernel into a `Value`, or into a tuple of them."""
    builder = _builders[-1]
    if isinstance(numba_type, types.BaseTuple):
        members = []
        for position, member_type in enumerate(numba_type):
            members.append(_from_numba(context, member_type, builder.extract_value(code, position)))
        if isinstance(numba_type, types.BaseNamedTuple):
            return numba_type.instance_class(*members)
        return tuple(members)
    if isinstance(numba_type, types.Array):
        return Value(context.make_array(numba_type)(context, builder, code).data)
    if isinstance(numba_type, types.Integer):
        return Value(context.cast(builder, code, numba_type, types.int64))
    return Value(code)


def _to_numba(context: Any, result: Any) -> tuple[Any, Any]:
    """Convert the result of a traced function into its Numba type and its LLVM value."""
    if result is None:
        return types.none, context.get_dummy_value()
    if isinstance(result, tuple):
        members = [_to_numba(context, member) for member in result]
        member_types, codes = zip(*members, strict=True)
        tuple_type = types.BaseTuple.from_types(member_types, type(result))
        return tuple_type, context.make_tuple(_builders[-1], tuple_type, codes)
    if result.width:
        return LanesType(result.width, is_mask=result.type.element != DOUBLE), result.code
    return _NUMBA_SCALARS[result.type], result.code


def _trace(
    function: Any, context: Any, builder: Any, argument_types: Sequence[Any], codes: Sequence[Any]
) -> tuple[Any, Any]:
    """Run `function`, writing its instructions with `builder`. Return its result's Numba type and LLVM value."""
    _builders.append(builder)
    try:
        arguments = [_from_numba(context, *argument) for argument in zip(argument_types, codes, strict=True)]
        return _to_numba(context, function(*arguments))
    finally:
        _builders.pop()


@functools.cache
def _result_type(function: Any, argument_types: tuple[Any, ...]) -> Any:
    """Find the Numba type of a function's result, by tracing it into a draft that is thrown away."""
    context = cpu_target.target_context
    draft_type = ir.FunctionType(ir.VoidType(), [context.get_value_type(one) for one in argument_types])
    draft = ir.Function(ir.Module(), draft_type, "draft")
    builder = ir.IRBuilder(draft.append_basic_block())
    result_type, _ = _trace(function, context, builder, argument_types, draft.args)
    return result_type


def _register(function: Any, typer: Callable[..., Any], *signatures: Sequence[Any]) -> None:
    """Teach Numba to compile calls of `function` by tracing it. `typer` maps argument types to the result's type."""

    def generate(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        _, result = _trace(function, context, builder, signature.args, codes)
        return result

    type_callable(function)(lambda _: typer)
    for argument_types in signatures:
        lower_builtin(function, *argument_types)(generate)


def traced(function: F) -> F:
    """Make `function` callable from kernels. It may call only traced functions, and Python's loops are unrolled."""

    @functools.wraps(function)
    def typer(*argument_types: Any) -> Any:
        return _result_type(function, tuple(map(types.unliteral, argument_types)))

    _register(function, typer, [types.VarArg(types.Any)])
    return function


def _define_binary_operator(name: str) -> None:
    """Define an operator on `Value`s, and on lanes in kernels. Either side may be a plain number."""
    operation = getattr(operator, name)

    def method(left: Value, right: Value | float) -> Value:
        return _binary_operation(name, left, right)

    def reflected_method(right: Value, left: Value | float) -> Value:
        return _binary_operation(name, left, right)

    def typer(left: Any, right: Any) -> Any:
        if isinstance(left, LanesType) or isinstance(right, LanesType):
            return _result_type(operation, (left, right))
        return None  # Numba's own definition applies.

    signatures = [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]
    setattr(Value, f"__{name.rstrip('_')}__", method)
    _register(operation, typer, *signatures)
    if name in _ARITHMETIC:
        setattr(Value, f"__r{name}__", reflected_method)
        in_place_operation = getattr(operator, f"i{name}")
        _register(in_place_operation, typer, *signatures)


def _same_lanes(argument_type: Any) -> Any:
    """Give the type of a unary operation on lanes, and leave any other argument to Numba."""
    return argument_type if isinstance(argument_type, LanesType) else None


for _name in (*_ARITHMETIC, *_COMPARISONS, *_LOGICAL):
    _define_binary_operator(_name)
_register(operator.neg, _same_lanes, [LanesType])
_register(abs, _same_lanes, [LanesType])
