"""Sizes and packed tuples as numba types."""

from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_cast, lower_getattr_generic, models, register_model, typeof_impl

from gmmf.kernels.compiler.packing import ArrayKind, codes, fields_of, is_tuple
from gmmf.kernels.compiler.sizes import Size, global_name

WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


class SizeType(types.Literal, types.Integer):
    """Like the type of a literal integer, it decays to int64 wherever its `literal_value` is not wanted."""

    def __init__(self, size: Size) -> None:
        self._literal_init(size)  # type: ignore[attr-defined]
        types.Integer.__init__(self, f"size({size})", bitwidth=64, signed=True)

    @property
    def literal_type(self) -> Any:
        return types.int64

    def can_convert_to(self, context: Any, other: Any) -> Any:
        conversion = context.can_convert(types.int64, other)
        return None if conversion is None else max(conversion, Conversion.promote)


register_model(SizeType)(models.IntegerModel)
typeof_impl.register(Size)(lambda size, _: SizeType(size))
lower_constant(SizeType)(lambda _, builder, __, size: emit_size(builder, size))
for _wanted in (types.Integer, types.Float, types.Boolean):
    lower_cast(SizeType, _wanted)(
        lambda context, builder, _, wanted, value: context.cast(builder, value, types.int64, wanted)
    )


def emit_size(builder: Any, size: Size | int) -> Any:
    if not isinstance(size, Size):
        return WORD(size)
    if not size.operands:
        name = global_name(size.operation)
        if name not in builder.module.globals:
            ir.GlobalVariable(builder.module, WORD, name).global_constant = True
        return builder.load(builder.module.globals[name])
    a, b = (emit_size(builder, operand) for operand in size.operands)
    if size.operation == "max":
        return builder.select(builder.icmp_signed(">", a, b), a, b)
    return builder.add(a, b) if size.operation == "+" else builder.mul(a, b)


class PackedType(types.Type):
    """A pointer to the words of a named tuple. numba would pass each of its hundreds of numbers apart."""

    def __init__(self, kind: type) -> None:
        self.kind = kind
        super().__init__(f"packed({kind.__name__})")


@register_model(PackedType)
class _PackedModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORD.as_pointer())


def numba_type(kind: Any) -> Any:
    """Of what `packing` describes. A tuple of numbers is an ordinary one, which a kernel can also make."""
    if isinstance(kind, ArrayKind):
        return types.Array(from_dtype(kind.dtype), kind.ndim, "C")
    if not is_tuple(kind):
        return _SCALARS[kind]
    inside = list(fields_of(kind).values())
    if all(each in _SCALARS for each in inside):
        return types.BaseTuple.from_types([_SCALARS[each] for each in inside], kind)
    return PackedType(kind)


@infer_getattr
class _Fields(AttributeTemplate):
    key = PackedType

    def generic_resolve(self, packed: PackedType, name: str) -> Any:  # type: ignore[override]
        fields = fields_of(packed.kind)
        return numba_type(fields[name]) if name in fields else None


@lower_getattr_generic(PackedType)
def _get_field(context: Any, builder: Any, packed: PackedType, words: Any, name: str) -> Any:
    return _field(context, builder, packed.kind, words, name)


def _field(context: Any, builder: Any, owner: type, words: Any, name: str) -> Any:
    fields = fields_of(owner)
    before = list(fields.values())[: list(fields).index(name)]
    words = builder.gep(words, [WORD(sum(len(codes(kind)) for kind in before))], inbounds=True)
    return unpack(context, builder, fields[name], words)


def unpack(context: Any, builder: Any, kind: Any, words: Any) -> Any:
    """The value whose words start at `words`."""
    wanted = numba_type(kind)
    if isinstance(wanted, PackedType):
        return words
    if is_tuple(kind):
        values = [_field(context, builder, kind, words, name) for name in fields_of(kind)]
        return context.make_tuple(builder, wanted, values)
    if not isinstance(kind, ArrayKind):
        stored = types.float64 if kind is float else types.int64
        return context.cast(builder, _load(builder, words, 0, context.get_value_type(stored)), stored, wanted)
    shape = [_load(builder, words, 1 + axis, WORD) for axis in range(kind.ndim)]
    strides, count = [WORD(kind.dtype.itemsize)], shape[0]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
        count = builder.mul(count, length)
    fields = {
        "nitems": count,
        "itemsize": strides[-1],
        "data": _load(builder, words, 0, context.get_data_type(wanted.dtype).as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    # numba's own way goes through the stack, in three times the instructions.
    model = context.data_model_manager[wanted]
    array = model.get_value_type()(None)
    for name, value in fields.items():
        array = model.set(builder, array, value, name)
    return array


def _load(builder: Any, words: Any, place: int, kind: Any) -> Any:
    value = builder.load(builder.bitcast(builder.gep(words, [WORD(place)], inbounds=True), kind.as_pointer()))
    # Nothing writes the words, so LLVM may keep them in registers across stores and calls.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value
