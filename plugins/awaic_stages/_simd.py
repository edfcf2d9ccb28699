"""Explicit vectors for numba kernels, for the loops that LLVM does not vectorise by itself.

A vector holds float32, int32 or boolean lanes. The arithmetic, comparison and bitwise operators work on vectors, and
between a vector and a number. LLVM lowers them to whatever the CPU has, so the results do not depend on it beyond
rounding. Indices count elements from the start of a C-contiguous array of any shape, and are checked when numba's
bounds checking is on.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from awaic.plugin import inline

LANES = 8

Vector = Any
"""For annotations: vectors exist only inside kernels."""

_INT32 = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: _INT32, types.boolean: ir.IntType(1)}
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}
# The instruction for floats, then for integers and booleans.
_ARITHMETIC = {
    (operator.add, operator.iadd): ("fadd", "add"),
    (operator.sub, operator.isub): ("fsub", "sub"),
    (operator.mul, operator.imul): ("fmul", "mul"),
    (operator.truediv, operator.itruediv): ("fdiv", None),
    (operator.and_, operator.iand): (None, "and_"),
    (operator.or_, operator.ior): (None, "or_"),
}


class VectorType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        self.llvm = ir.VectorType(_ELEMENTS[element], LANES)
        super().__init__(name=f"awaic_vector_{element}")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


FLOATS, INTS, FLAGS = (VectorType(element) for element in _ELEMENTS)


def _common(*operands: Any) -> VectorType | None:
    vectors = {operand for operand in operands if isinstance(operand, VectorType)}
    known = all(isinstance(operand, VectorType | types.Number | types.Boolean) for operand in operands)
    return vectors.pop() if known and len(vectors) == 1 else None


def shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    """For intrinsics: the given lanes of two LLVM vectors laid end to end."""
    lanes = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _spread(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> Any:
    if isinstance(source, VectorType):
        return value
    empty = ir.Constant(target.llvm, ir.Undefined)
    one = builder.insert_element(empty, context.cast(builder, value, source, target.element), _INT32(0))
    return shuffled(builder, one, empty, [0] * LANES)


def _define(function: Any, result: Callable[[VectorType], Any], emit: Callable[..., Any]) -> None:
    @infer_global(function)
    class _Typing(AbstractTemplate):
        def generic(self, operands: Any, _: Any) -> Any:
            vector = _common(*operands)
            return signature(result(vector), *operands) if vector and result(vector) else None

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        vector: Any = _common(*called.args)
        spread = (_spread(context, builder, *operand, vector) for operand in zip(values, called.args, strict=True))
        return emit(builder, vector is FLOATS, *spread)

    if function in (operator.neg, operator.invert, abs):
        lower_builtin(function, VectorType)(lower)
        return
    for pair in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(function, *pair)(lower)


def _define_arithmetic(function: Any, for_floats: str | None, for_others: str | None) -> None:
    def emit(builder: Any, floats: bool, first: Any, second: Any) -> Any:
        return getattr(builder, str(for_floats if floats else for_others))(first, second)

    _define(function, lambda vector: vector if (for_floats if vector is FLOATS else for_others) else None, emit)


def _compare(builder: Any, floats: bool, sign: str, first: Any, second: Any) -> Any:
    return (builder.fcmp_ordered if floats else builder.icmp_signed)(sign, first, second)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    shape = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)


def _math(builder: Any, name: str, value: Any) -> Any:
    return _call(builder, f"llvm.{name}.v{LANES}f32", FLOATS.llvm, value)


for _functions, _instructions in _ARITHMETIC.items():
    for _function in _functions:
        _define_arithmetic(_function, *_instructions)
for _function, _sign in _COMPARISONS.items():
    _define(_function, lambda _: FLAGS, lambda b, floats, x, y, sign=_sign: _compare(b, floats, sign, x, y))
_define(operator.neg, lambda vector: vector, lambda b, floats, x: b.fneg(x) if floats else b.neg(x))
_define(operator.invert, lambda vector: vector is FLAGS and FLAGS, lambda b, _, x: b.not_(x))
_define(abs, lambda vector: vector is FLOATS and FLOATS, lambda b, _, x: _math(b, "fabs", x))


def _choice(sign: str, first: Any, second: Any) -> Any:
    vector = _common(first, second)

    def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
        x, y = (_spread(context, builder, *operand, vector) for operand in zip(values, called.args, strict=True))  # type: ignore[arg-type]
        return builder.select(_compare(builder, vector is FLOATS, sign, x, y), x, y)

    return vector and (signature(vector, first, second), emit)


@intrinsic
def minimum(_: Any, first: Any, second: Any) -> Any:
    """The lesser in each lane; `second` where either is NaN."""
    return _choice("<", first, second)


@intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The greater in each lane; `second` where either is NaN."""
    return _choice(">", first, second)


@intrinsic
def where(_: Any, flags: Any, chosen: Any, otherwise: Any) -> Any:
    """As `numpy.where`. Two plain numbers give floats."""
    vector = _common(chosen, otherwise) or FLOATS

    def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
        x, y = (_spread(context, builder, values[n], called.args[n], vector) for n in (1, 2))
        return builder.select(values[0], x, y)

    return signature(vector, FLAGS, chosen, otherwise), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """A number in every float lane."""
    return signature(FLOATS, number), lambda c, b, called, values: _spread(c, b, values[0], called.args[0], FLOATS)


@intrinsic
def ramp(_: Any) -> Any:
    """The floats 0, 1, 2, ..."""
    return signature(FLOATS), lambda *_: ir.Constant(FLOATS.llvm, [float(lane) for lane in range(LANES)])


@intrinsic
def floor(_: Any, vector: Any) -> Any:
    return signature(FLOATS, FLOATS), lambda _c, builder, _s, values: _math(builder, "floor", values[0])


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return signature(FLOATS, FLOATS), lambda _c, builder, _s, values: _math(builder, "sqrt", values[0])


@intrinsic
def to_ints(_: Any, vector: Any) -> Any:
    """Rounds towards zero. The lanes must be finite and fit."""
    return signature(INTS, FLOATS), lambda _c, builder, _s, values: builder.fptosi(values[0], INTS.llvm)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One lane as a number."""
    return signature(vector.element, vector, types.intp), lambda _c, b, _s, values: b.extract_element(*values)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the float lanes, in a fixed order."""

    def emit(_c: Any, builder: Any, _s: Any, values: Any) -> Any:
        sums, width = values[0], LANES
        while width := width // 2:
            low, high = (shuffled(builder, sums, sums, range(start, start + width)) for start in (0, width))
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, _INT32(0))

    return signature(types.float32, FLOATS), emit


@intrinsic
def any_of(_: Any, flags: Any) -> Any:
    def emit(_c: Any, builder: Any, _s: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(LANES)(0))

    return signature(types.boolean, FLAGS), emit


def address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """For intrinsics: a pointer to `count` elements as one LLVM vector, checked if bounds checking is on."""
    fields = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        beyond = builder.icmp_signed(">", builder.add(index, index.type(count)), fields.nitems)
        with builder.if_then(builder.or_(beyond, builder.icmp_signed("<", index, index.type(0))), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("vector index is out of bounds",))
    return builder.bitcast(builder.gep(fields.data, [index]), ir.VectorType(_ELEMENTS[kind.dtype], count).as_pointer())


def vector_of(array: Any) -> VectorType | None:
    """For intrinsics: the vector type that an array holds, or None if vectors cannot be read from it."""
    plain = isinstance(array, types.Array) and array.layout == "C"
    return {types.float32: FLOATS, types.int32: INTS}.get(array.dtype) if plain else None


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The `LANES` elements from `index` on."""

    def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
        return builder.load(address(context, builder, called.args[0], values[0], values[1], LANES), align=4)

    return vector_of(array) and (signature(vector_of(array), array, types.intp), emit)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
        builder.store(values[2], address(context, builder, called.args[0], values[0], values[1], LANES), align=4)
        return context.get_dummy_value()

    return vector_of(array) and (signature(types.none, array, types.intp, vector_of(array)), emit)


@inline
def add_to(array: Any, index: int, vector: Vector) -> None:
    store(array, index, load(array, index) + vector)


@intrinsic
def gather4(_: Any, array: Any, indices: Any, offset: Any) -> Any:
    """Four float vectors, of which the k-th holds ``array[indices + offset + k]``.

    It loads four neighbours at a time and transposes, which beats the hardware gather on most CPUs.
    """
    result = types.UniTuple(FLOATS, 4)

    def emit(context: Any, builder: Any, called: Any, values: Any) -> Any:
        starts = (builder.sext(builder.extract_element(values[1], _INT32(n)), values[2].type) for n in range(LANES))
        places = (address(context, builder, called.args[0], values[0], builder.add(s, values[2]), 4) for s in starts)
        quads = [builder.load(place, align=4) for place in places]
        rows = [shuffled(builder, quads[n], quads[n + 4], range(LANES)) for n in range(4)]
        return context.make_tuple(builder, result, transposed(builder, rows))

    return (signature(result, array, INTS, types.intp), emit) if vector_of(array) is FLOATS else None


def transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """For intrinsics: transpose the two 4 x 4 blocks that four vectors hold in their halves."""
    low, high = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)
    a, b, c, d = (shuffled(builder, rows[n], rows[n + 1], order) for order in (low, high) for n in (0, 2))
    even, odd = (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)
    return [shuffled(builder, *pair, order) for pair in ((a, b), (c, d)) for order in (even, odd)]
