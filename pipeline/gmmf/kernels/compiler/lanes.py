"""Vectors of WIDTH floats as a numba type, and small arrays of them on the stack.

Code written with these reads as if for one component, and runs on WIDTH at once. LLVM does not vectorise
small factorisations by itself, so the vectors are explicit. `sqrt`, `select` and `any_lane` take scalars too.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.compiler.translation import intrinsic

Lanes = float
"""A float in each lane. mypy sees one float, since a number is broadcast wherever it meets lanes."""
Mask = int
"""A boolean in each lane. mypy sees an int, since that is what it takes `~` of a boolean to give."""


class Tile(Protocol):
    """A small array of lanes or of floats, indexed by (row, column) or by flat position."""

    def __getitem__(self, index: int | tuple[int, int], /) -> Lanes: ...

    def __setitem__(self, index: int | tuple[int, int], value: Lanes, /) -> None: ...


_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR, _BITS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT64, WIDTH)


class LanesType(types.Type):
    """A number widens to lanes wherever the two meet, so a sum may start from 0.0."""

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float | types.Integer) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


class MaskType(types.Type):
    """Takes in booleans too, which is what comparisons seem to give until numba has widened their sides."""

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Boolean) else None


LANES, MASK = LanesType("gmmf_lanes"), MaskType("gmmf_mask")


def _represent(kind: type, as_llvm: Any) -> None:
    @register_model(kind)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, numba_type: Any) -> None:
            super().__init__(manager, numba_type, as_llvm)


_represent(LanesType, _VECTOR)
_represent(MaskType, ir.VectorType(ir.IntType(1), WIDTH))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, WIDTH), order))


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _widen(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    value = context.cast(builder, value, given, types.float64)
    return _shuffle(builder, builder.insert_element(_VECTOR(ir.Undefined), value, _INT32(0)), [0] * WIDTH)


def _define(function: Any, operands: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Make an operator work on lanes or masks."""
    kind = operands[0]

    def accepts(*given: Any) -> Any:
        fits = all(t == kind or (kind == LANES and isinstance(t, types.Float | types.Integer)) for t in given)
        return result(*operands) if fits and kind in given else None

    type_callable(function)(
        lambda _: (lambda a: accepts(a)) if len(operands) == 1 else lambda a, b: accepts(a, b)
    )
    lower_builtin(function, *map(type, operands))(lambda _, builder, __, values: emit(builder, *values))


def _call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    name = f"llvm.{name}.{'f64' if kind == _DOUBLE else f'v{WIDTH}f64'}"
    shape = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), operands)


def _add(builder: Any, a: Any, b: Any, subtract: bool = False) -> Any:
    """A sum with a product written in it becomes a fused multiply-add, and nothing else does.

    Left to LLVM, the choice would vary with the surroundings. The smoother must replay the filter to the bit.
    """
    if getattr(b, "opname", "") == "fmul":
        x, y = b.operands
        return _call_llvm(builder, "fmuladd", builder.fneg(x) if subtract else x, y, a)
    if getattr(a, "opname", "") == "fmul":
        return _call_llvm(builder, "fmuladd", *a.operands, builder.fneg(b) if subtract else b)
    return builder.fsub(a, b) if subtract else builder.fadd(a, b)


_ARITHMETIC: dict[str, Any] = {
    "add": _add,
    "sub": partial(_add, subtract=True),
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
}
for _name, _emit in _ARITHMETIC.items():
    _define(getattr(operator, _name), (LANES, LANES), LANES, _emit)
    _define(getattr(operator, f"i{_name}"), (LANES, LANES), LANES, _emit)
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define(
        getattr(operator, _name),
        (LANES, LANES),
        MASK,
        lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b),
    )
_define(operator.neg, (LANES,), LANES, lambda builder, a: builder.fneg(a))
_define(operator.and_, (MASK, MASK), MASK, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, (MASK, MASK), MASK, lambda builder, a, b: builder.or_(a, b))
_define(operator.invert, (MASK,), MASK, lambda builder, a: builder.xor(a, ir.Constant(a.type, [1] * WIDTH)))


def _elementwise(name: str) -> Callable[[Lanes], Lanes]:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        kind = LANES if x == LANES else types.float64
        return kind(kind), lambda _, builder, __, values: _call_llvm(builder, name, *values)

    return function


sqrt, floor, absolute = _elementwise("sqrt"), _elementwise("floor"), _elementwise("fabs")
# A call to the C library for each lane, as `math` makes for a scalar.
libm_exp, libm_log = _elementwise("exp"), _elementwise("log")


@intrinsic
def broadcast(typing: Any, x: Any) -> Any:
    """Lanes as they are, and a number in every lane."""
    return LANES(LANES), lambda _, __, ___, values: values[0]


@intrinsic
def narrow_like(typing: Any, x: Any, like: Any) -> Any:
    """`x` as it is beside lanes, and its first lane beside a number."""
    if x == LANES and like != LANES:
        return types.float64(x, like), lambda _, builder, __, values: builder.extract_element(
            values[0], _INT32(0)
        )
    return x(x, like), lambda _, __, ___, values: values[0]


@intrinsic
def select(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a` where `condition` holds, and `b` elsewhere."""
    kind = LANES if condition == MASK or LANES in (a, b) else types.float64
    return kind(condition, kind, kind), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether `mask` holds in any lane."""
    if mask != MASK:
        return types.boolean(types.boolean), lambda _, builder, __, values: values[0]
    bits = ir.IntType(WIDTH)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(MASK), emit


@intrinsic
def extract_lane(typing: Any, x: Any, which: Any) -> Any:
    return types.float64(LANES, types.int64), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def lane_range(typing: Any, start: Any) -> Any:
    """start, start + 1, ..."""
    steps = _VECTOR([float(i) for i in range(WIDTH)])
    return LANES(LANES), lambda _, builder, __, values: builder.fadd(values[0], steps)


def _across(combine: Callable[..., Any]) -> Callable[[Lanes], float]:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result, distance = values[0], WIDTH // 2
            while distance:
                result = combine(
                    builder, _shuffle(builder, result, [i ^ distance for i in range(WIDTH)]), result
                )
                distance //= 2
            return builder.extract_element(result, _INT32(0))

        return (types.float64(LANES), emit) if x == LANES else (x(x), lambda _, __, ___, values: values[0])

    return function


# Over the lanes, none of which may be NaN.
lane_min = _across(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
lane_sum = _across(ir.IRBuilder.fadd)


# Few processors convert vectors of integers. Added to 2**52, a whole number is the last bits of a float.
_TWO_52, _MANTISSA = _VECTOR([2.0**52] * WIDTH), _BITS([2**52 - 1] * WIDTH)


def _as_bits(builder: Any, whole: Any) -> Any:
    return builder.bitcast(builder.fadd(whole, _TWO_52), _BITS)


def _as_floats(builder: Any, bits: Any) -> Any:
    return builder.fsub(builder.bitcast(builder.or_(bits, builder.bitcast(_TWO_52, _BITS)), _VECTOR), _TWO_52)


@intrinsic
def with_tag(typing: Any, x: Any, mask: Any, tag: Any) -> Any:
    """`x` with the bits of `mask` replaced by `tag`, which then rides through comparisons. Both are whole."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask, tag = (builder.and_(_as_bits(builder, value), _MANTISSA) for value in values[1:])
        kept = builder.and_(builder.bitcast(values[0], _BITS), builder.not_(mask))
        return builder.bitcast(builder.or_(kept, builder.and_(tag, mask)), _VECTOR)

    return LANES(LANES, LANES, LANES), emit


@intrinsic
def tag_of(typing: Any, x: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = builder.and_(_as_bits(builder, values[1]), _MANTISSA)
        return _as_floats(builder, builder.and_(builder.bitcast(values[0], _BITS), mask))

    return LANES(LANES, LANES), emit


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """For a whole exponent from -1022 to 1023."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = _as_bits(builder, builder.fadd(values[0], _VECTOR([1023.0] * WIDTH)))
        return builder.bitcast(builder.shl(biased, _BITS([52] * WIDTH)), _VECTOR)

    return LANES(LANES), emit


@intrinsic
def bits_of(typing: Any, x: Any) -> Any:
    return types.int64(types.float64), lambda _, builder, __, values: builder.bitcast(values[0], _INT64)


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    """m in [sqrt(1/2), sqrt(2)) and e such that x = m * 2**e, for a positive normal x."""
    root_half, one = 0x3FE6A09E667F3BCD, 0x3FF0000000000000

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def bits(value: int) -> Any:
            return _BITS([value] * WIDTH)

        moved = builder.add(builder.bitcast(values[0], _BITS), bits(one - root_half))
        mantissa = builder.add(builder.and_(moved, _MANTISSA), bits(root_half))
        biased = builder.or_(builder.lshr(moved, bits(52)), builder.bitcast(_TWO_52, _BITS))
        exponent = builder.fsub(builder.bitcast(biased, _VECTOR), _VECTOR([2.0**52 + 1023] * WIDTH))
        return context.make_tuple(
            builder, signature.return_type, [builder.bitcast(mantissa, _VECTOR), exponent]
        )

    return types.UniTuple(LANES, 2)(LANES), emit
