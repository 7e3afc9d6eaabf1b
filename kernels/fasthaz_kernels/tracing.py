"""Functions without branches, compiled at almost no cost.

Numba takes some 50 ms to compile the smallest function, and the likelihood has dozens. A `traced` function is instead
run by Python, once, on `Value`s. Each operation on those writes its instruction straight into the calling kernel.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, models, register_model, type_callable

from fasthaz_kernels.jit import F

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_builders: list[Any] = []  # Numba compiles on one thread at a time.


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int, is_mask: bool) -> None:
        self.vector = ir.VectorType(ir.IntType(1) if is_mask else DOUBLE, width)
        super().__init__(f"{'mask' if is_mask else 'lanes'}{width}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


class Value:
    """Lanes, a mask, a number or the start of an array, in the code that is being written."""

    def __init__(self, code: Any) -> None:
        self.code, self.type, self.width = code, code.type, getattr(code.type, "count", 0)

    def __bool__(self) -> NoReturn:
        raise TypeError("A traced function cannot branch on its arguments. Use `where`, or make it `inline`.")

    def __getitem__(self, place: "Value | int") -> "Value":
        return emit("load", emit("gep", self, [integer(place).code]))

    def __setitem__(self, place: "Value | int", number: "Value") -> None:
        emit("store", number, emit("gep", self, [integer(place).code]))

    def __neg__(self) -> "Value":
        return emit("fneg", self)

    def __abs__(self) -> "Value":
        return call(f"llvm.fabs.{f'v{self.width}' if self.width else ''}f64", self.type, self)


def emit(instruction: str, *operands: Any, **options: Any) -> Value:
    codes = (operand.code if isinstance(operand, Value) else operand for operand in operands)
    return Value(getattr(_builders[-1], instruction)(*codes, **options))


def call(name: str, returns: Any, *operands: Value) -> Value:
    kind = ir.FunctionType(returns, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(_builders[-1].module, kind, name)
    return emit("call", function, [operand.code for operand in operands])


def integer(number: Value | int) -> Value:
    return number if isinstance(number, Value) else Value(INT64(number))


def pick(lanes: Value, places: Sequence[int], more: Value | None = None) -> Value:
    """Places past the end of `lanes` are in `more`."""
    chosen = ir.Constant(ir.VectorType(INT32, len(places)), list(places))
    return emit("shuffle_vector", lanes, lanes if more is None else more, chosen)


def widened(number: Value | float, width: int) -> Value:
    """A number as a double, in each of `width` lanes unless that is 0. Lanes stay as they are."""
    value = number if isinstance(number, Value) else Value(DOUBLE(float(number)))
    value = emit("sitofp", value, DOUBLE) if value.type == INT64 else value
    if value.width or not width:
        return value
    return pick(emit("insert_element", ir.Constant(ir.VectorType(DOUBLE, 1), None), value, INT32(0)), [0] * width)


def steps(start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """A `range` that stays a loop in the compiled code. Its rounds can pass nothing on but through memory."""
    with cgutils.for_range_slice(_builders[-1], *(integer(end).code for end in (start, stop, step))) as (index, _):
        yield Value(index)


def summed(start: Any, stop: Any, first: Value, term: Callable[[Any], Value]) -> Any:
    """`first`, plus `term(j)` for each j from `start` up to `stop`."""
    running = cgutils.alloca_once_value(_builders[-1], first.code)
    for j in steps(start, stop):
        emit("store", _operate("add", emit("load", running), term(j)), running)
    return emit("load", running)


def _operate(name: str, left: Value | float, right: Value | float) -> Value:
    if name in ("and_", "or_"):
        return emit(name, left, right)
    if name in ("add", "sub", "mul") and all(type(x) is int or getattr(x, "type", 0) == INT64 for x in (left, right)):
        return emit(name, *(x if isinstance(x, Value) else INT64(x) for x in (left, right)))
    width = max(getattr(left, "width", 0), getattr(right, "width", 0))
    if name in _COMPARISONS:
        return emit("fcmp_ordered", _COMPARISONS[name], widened(left, width), widened(right, width))
    return emit(_ARITHMETIC[name], widened(left, width), widened(right, width), flags=["contract"])


def _value(context: Any, kind: Any, code: Any) -> Any:
    builder = _builders[-1]
    if isinstance(kind, types.BaseTuple):
        members = [_value(context, member, builder.extract_value(code, k)) for k, member in enumerate(kind)]
        return kind.instance_class(*members) if isinstance(kind, types.BaseNamedTuple) else tuple(members)
    if isinstance(kind, types.Array):
        return Value(context.make_array(kind)(context, builder, code).data)
    return Value(context.cast(builder, code, kind, types.int64) if isinstance(kind, types.Integer) else code)


def _result(context: Any, result: Any) -> tuple[Any, Any]:
    """Its Numba type, and its code."""
    if result is None:
        return types.none, context.get_dummy_value()
    if isinstance(result, tuple):
        kinds, codes = zip(*(_result(context, member) for member in result), strict=True)
        kind = types.BaseTuple.from_types(kinds, type(result))
        return kind, context.make_tuple(_builders[-1], kind, codes)
    if result.width:
        return LanesType(result.width, result.type.element != DOUBLE), result.code
    return {DOUBLE: types.float64, INT64: types.int64, ir.IntType(1): types.boolean}[result.type], result.code


def _trace(function: Any, context: Any, builder: Any, kinds: Sequence[Any], codes: Sequence[Any]) -> tuple[Any, Any]:
    _builders.append(builder)
    try:
        return _result(context, function(*map(functools.partial(_value, context), kinds, codes)))
    finally:
        _builders.pop()


@functools.cache
def _result_type(function: Any, kinds: tuple[Any, ...]) -> Any:
    """Found by a trace that is thrown away."""
    context = cpu_target.target_context
    signature = ir.FunctionType(ir.VoidType(), [context.get_value_type(kind) for kind in kinds])
    draft = ir.Function(ir.Module(), signature, "draft")
    return _trace(function, context, ir.IRBuilder(draft.append_basic_block()), kinds, draft.args)[0]


def _register(function: Any, typer: Callable[..., Any], *signatures: Sequence[Any]) -> None:
    def generate(context: Any, builder: Any, signature: Any, codes: Any) -> Any:
        return _trace(function, context, builder, signature.args, codes)[1]

    type_callable(function)(lambda _: typer)
    for kinds in signatures:
        lower_builtin(function, *kinds)(generate)


def traced(function: F) -> F:
    """Make `function` callable from kernels. It may call only traced functions. Python's loops are unrolled."""

    @functools.wraps(function)
    def typer(*kinds: Any) -> Any:
        return _result_type(function, tuple(map(types.unliteral, kinds)))

    _register(function, typer, [types.VarArg(types.Any)])
    return function


def _on_lanes(operation: Any, *kinds: Any) -> Any:
    return _result_type(operation, kinds) if any(isinstance(kind, LanesType) for kind in kinds) else None


def _define(name: str) -> None:
    """An operator on values, and so on lanes in kernels, where either side may be a plain number."""
    setattr(Value, f"__{name.rstrip('_')}__", lambda left, right: _operate(name, left, right))
    operations = [getattr(operator, name)]
    if name in _ARITHMETIC:
        setattr(Value, f"__r{name}__", lambda right, left: _operate(name, left, right))
        operations.append(getattr(operator, f"i{name}"))
    pairs = (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)
    for operation in operations:
        _register(operation, lambda left, right: _on_lanes(operations[0], left, right), *pairs)


_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
for _name in (*_ARITHMETIC, *_COMPARISONS, "and_", "or_"):
    _define(_name)
for _sign in (operator.neg, abs):
    _register(_sign, lambda kind: kind if isinstance(kind, LanesType) else None, [LanesType])
