"""SIMD vectors of WIDTH floats as a numba type, with their operators and functions.

Code written with these reads as if for one component, and runs on WIDTH at once. LLVM does not vectorise
small factorisations by itself, so the vectors are explicit. Most functions take scalars too, so that one
routine can serve both. Indices and counts that differ by lane are held as whole floats.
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
    """The numba type of a vector. A number is broadcast where it meets one, so a sum may start from 0.0."""

    def unify(self, context: Any, other: Any) -> Any:
        """Type a variable that is assigned both lanes and a number as lanes."""
        return self if isinstance(other, types.Float | types.Integer) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Allow a number wherever lanes are expected."""
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None


class MaskType(types.Type):
    """The numba type of a vector of booleans, which comparing lanes gives."""

    def unify(self, context: Any, other: Any) -> Any:
        """Type a variable that is both a mask and a boolean as a mask.

        A comparison seems to give a boolean until numba has inferred that one of its sides is lanes.
        """
        return self if isinstance(other, types.Boolean) else None


LANES, MASK = LanesType("gmmf_lanes"), MaskType("gmmf_mask")


def _register_representation(kind: type, llvm_type: Any) -> None:
    """Tell numba which LLVM type represents the values of a class of numba types."""

    @register_model(kind)
    class _ValueModel(models.PrimitiveModel):
        """Tells numba to represent these values as one LLVM value of `llvm_type`."""

        def __init__(self, manager: Any, numba_type: Any) -> None:
            super().__init__(manager, numba_type, llvm_type)


_register_representation(LanesType, _VECTOR)
_register_representation(MaskType, ir.VectorType(ir.IntType(1), WIDTH))


def emit_identity(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit nothing, for an intrinsic whose result is its first argument."""
    return values[0]


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    """Emit a vector whose lane i is lane `order[i]` of `vector`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, WIDTH), order))


def _first_lane(builder: Any, vector: Any) -> Any:
    """Emit the LLVM instruction that takes the first lane of `vector` as a scalar."""
    return builder.extract_element(vector, _INT32(0))


@lower_cast(types.Float, LanesType)
@lower_cast(types.Integer, LanesType)
def _cast_to_lanes(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """Emit the cast of a number to a vector that has it in every lane."""
    value = context.cast(builder, value, source, types.float64)
    return _shuffle(builder, builder.insert_element(_VECTOR(ir.Undefined), value, _INT32(0)), [0] * WIDTH)


def _define_operator(function: Any, operands: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Overload a Python operator for lanes or masks. `emit` takes the builder and the operands' values."""
    kind = operands[0]

    def match(*actual: Any) -> Any:
        """Return the signature if these operand types are ours, or mix lanes with numbers. Otherwise None."""
        fits = all(
            t == kind or (kind == LANES and isinstance(t, types.Float | types.Integer)) for t in actual
        )
        return result(*operands) if fits and kind in actual else None

    # numba reads the number of operands from the typer's own signature.
    typer = (lambda a: match(a)) if len(operands) == 1 else lambda a, b: match(a, b)
    type_callable(function)(lambda _: typer)
    lower_builtin(function, *map(type, operands))(lambda _, builder, __, values: emit(builder, *values))


def _call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Emit a call to an LLVM intrinsic such as `sqrt`, on floats or on lanes."""
    kind = operands[0].type
    name = f"llvm.{name}.f64" if kind == _DOUBLE else f"llvm.{name}.v{WIDTH}f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _add(builder: Any, a: Any, b: Any, subtract: bool = False) -> Any:
    """Emit a + b or, with `subtract`, a - b. If either side is directly a product, emit a fused multiply-add.

    Nothing else is fused. If LLVM chose, the choice would vary with the surrounding code, and the smoother
    must replay the filter to the bit.
    """
    if getattr(b, "opname", "") == "fmul":
        x, y = b.operands
        return _call_llvm(builder, "fmuladd", builder.fneg(x) if subtract else x, y, a)
    if getattr(a, "opname", "") == "fmul":
        return _call_llvm(builder, "fmuladd", *a.operands, builder.fneg(b) if subtract else b)
    return builder.fsub(a, b) if subtract else builder.fadd(a, b)


def _compare(builder: Any, a: Any, b: Any, sign: str) -> Any:
    """Emit a comparison of lanes, which is false where either is NaN."""
    return builder.fcmp_ordered(sign, a, b)


_ARITHMETIC: dict[str, Any] = {
    "add": _add,
    "sub": partial(_add, subtract=True),
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
}
for _name, _emit in _ARITHMETIC.items():
    _define_operator(getattr(operator, _name), (LANES, LANES), LANES, _emit)
    _define_operator(getattr(operator, f"i{_name}"), (LANES, LANES), LANES, _emit)
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _define_operator(getattr(operator, _name), (LANES, LANES), MASK, partial(_compare, sign=_sign))
_define_operator(operator.neg, (LANES,), LANES, ir.IRBuilder.fneg)
_define_operator(operator.and_, (MASK, MASK), MASK, ir.IRBuilder.and_)
_define_operator(operator.or_, (MASK, MASK), MASK, ir.IRBuilder.or_)
_define_operator(
    operator.invert, (MASK,), MASK, lambda builder, a: builder.xor(a, ir.Constant(a.type, [1] * WIDTH))
)


def _elementwise(name: str) -> Callable[[Lanes], Lanes]:
    """Make a kernel function that applies the named LLVM intrinsic to a float, or to each lane."""

    @intrinsic
    def apply(typing: Any, x: Any) -> Any:
        """Type and emit the LLVM intrinsic, on lanes if `x` is lanes and otherwise on a float."""
        kind = LANES if x == LANES else types.float64
        return kind(kind), lambda _, builder, __, values: _call_llvm(builder, name, *values)

    return apply


sqrt, floor, absolute = _elementwise("sqrt"), _elementwise("floor"), _elementwise("fabs")
# These call the C library for each lane, and so give the bits that `math` gives for a scalar.
libm_exp, libm_log = _elementwise("exp"), _elementwise("log")


@intrinsic
def broadcast(typing: Any, x: Any) -> Any:
    """Return a vector with the number `x` in every lane. A vector is returned as it is."""
    return LANES(LANES), emit_identity


@intrinsic
def narrow_like(typing: Any, x: Any, like: Any) -> Any:
    """Return the first lane of a vector `x` if `like` is a scalar, and otherwise `x` itself."""
    if x == LANES and like != LANES:
        return types.float64(x, like), lambda _, builder, __, values: _first_lane(builder, values[0])
    return x(x, like), emit_identity


@intrinsic
def select(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """Return `a` where `condition` holds and `b` elsewhere, like `np.where`. Both are always evaluated."""
    kind = LANES if condition == MASK or LANES in (a, b) else types.float64
    return kind(condition, kind, kind), lambda _, builder, __, values: builder.select(*values)


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Return whether `mask` holds in any lane. A boolean is returned as it is."""
    if mask != MASK:
        return types.boolean(types.boolean), emit_identity
    bits = ir.IntType(WIDTH)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the test: reinterpret the mask's booleans as one integer, and compare that with 0."""
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(MASK), emit


@intrinsic
def extract_lane(typing: Any, x: Any, lane: Any) -> Any:
    """Return one lane of a vector, as a float."""
    return types.float64(LANES, types.int64), lambda _, builder, __, values: builder.extract_element(*values)


@intrinsic
def lane_range(typing: Any, start: Any) -> Any:
    """Return the vector start, start + 1, ..., start + WIDTH - 1."""
    steps = _VECTOR([float(i) for i in range(WIDTH)])
    return LANES(LANES), lambda _, builder, __, values: builder.fadd(values[0], steps)


def _lane_reduction(combine: Callable[..., Any]) -> Callable[[Lanes], float]:
    """Make a kernel function that reduces a vector to a float by `combine`, in a butterfly of shuffles."""

    @intrinsic
    def apply(typing: Any, x: Any) -> Any:
        """Type and emit the reduction of lanes. A scalar is returned as it is."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            """Emit the steps that combine each lane with the one at half the last step's distance."""
            result, distance = values[0], WIDTH // 2
            while distance:
                partner = _shuffle(builder, result, [i ^ distance for i in range(WIDTH)])
                result = combine(builder, partner, result)
                distance //= 2
            return _first_lane(builder, result)

        return (types.float64(LANES), emit) if x == LANES else (x(x), emit_identity)

    return apply


# The minimum and the sum over the lanes, none of which may be NaN.
lane_min = _lane_reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
lane_sum = _lane_reduction(ir.IRBuilder.fadd)


# Few processors can convert vectors between floats and integers. But adding 2**52 to a whole number puts it
# in the low bits of the float.
_TWO_52, _MANTISSA = _VECTOR([2.0**52] * WIDTH), _BITS([2**52 - 1] * WIDTH)


def _as_bits(builder: Any, value: Any) -> Any:
    """Emit a vector of integers whose low 52 bits are the non-negative whole floats in `value`."""
    return builder.bitcast(builder.fadd(value, _TWO_52), _BITS)


def _as_floats(builder: Any, bits: Any) -> Any:
    """Emit the conversion of a vector of integers below 2**52 to floats."""
    return builder.fsub(builder.bitcast(builder.or_(bits, builder.bitcast(_TWO_52, _BITS)), _VECTOR), _TWO_52)


@intrinsic
def with_tag(typing: Any, x: Any, mask: Any, tag: Any) -> Any:
    """Return `x` with the low bits that `mask` selects replaced by those of `tag`. Both are whole floats.

    The minimum of tagged values then says where it came from, so an argmin costs no more than a min.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the bitwise (x & ~mask) | (tag & mask)."""
        mask, tag = (builder.and_(_as_bits(builder, value), _MANTISSA) for value in values[1:])
        untagged = builder.and_(builder.bitcast(values[0], _BITS), builder.not_(mask))
        return builder.bitcast(builder.or_(untagged, builder.and_(tag, mask)), _VECTOR)

    return LANES(LANES, LANES, LANES), emit


@intrinsic
def tag_of(typing: Any, x: Any, mask: Any) -> Any:
    """Return the tag that `with_tag` put in the bits of `x` that `mask` selects, as a whole float."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the bitwise x & mask, which leaves the integer in x's low bits, and convert that to floats."""
        mask = builder.and_(_as_bits(builder, values[1]), _MANTISSA)
        return _as_floats(builder, builder.and_(builder.bitcast(values[0], _BITS), mask))

    return LANES(LANES, LANES), emit


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """Return 2**exponent in each lane, for a whole exponent from -1022 to 1023."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit 2**exponent, by shifting the biased exponent into a float's exponent bits."""
        biased = _as_bits(builder, builder.fadd(values[0], _VECTOR([1023.0] * WIDTH)))
        return builder.bitcast(builder.shl(biased, _BITS([52] * WIDTH)), _VECTOR)

    return LANES(LANES), emit


@intrinsic
def bits_of(typing: Any, x: Any) -> Any:
    """Return the 64 bits of a float, reinterpreted as an integer."""
    return types.int64(types.float64), lambda _, builder, __, values: builder.bitcast(values[0], _INT64)


@intrinsic
def split_exponent(typing: Any, x: Any) -> Any:
    """Return the lanes m and e with x = m * 2**e and sqrt(1/2) <= m < sqrt(2), for a positive, normal x."""
    root_half, one = 0x3FE6A09E667F3BCD, 0x3FF0000000000000

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the split, after offsetting the bits so that the exponent steps up at sqrt(2) and not at 2."""

        def bits(value: int) -> Any:
            """Return an LLVM constant that has the 64-bit integer `value` in every lane."""
            return _BITS([value] * WIDTH)

        moved = builder.add(builder.bitcast(values[0], _BITS), bits(one - root_half))
        mantissa = builder.add(builder.and_(moved, _MANTISSA), bits(root_half))
        biased = builder.or_(builder.lshr(moved, bits(52)), builder.bitcast(_TWO_52, _BITS))
        exponent = builder.fsub(builder.bitcast(biased, _VECTOR), _VECTOR([2.0**52 + 1023] * WIDTH))
        pair = builder.bitcast(mantissa, _VECTOR), exponent
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(LANES, 2)(LANES), emit
