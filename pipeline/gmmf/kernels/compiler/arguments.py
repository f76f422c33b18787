"""The numba types of symbolic sizes and of packed named tuples, and the IR that reads them."""

from typing import Any

from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_cast, lower_getattr_generic, models, register_model, typeof_impl

from gmmf.kernels.compiler.packing import ArrayKind, fields_of, is_tuple, struct_format
from gmmf.kernels.compiler.sizes import Size, global_name

WORD = ir.IntType(64)
_SCALARS = {bool: types.boolean, int: types.int64, float: types.float64}


class SizeType(types.Literal, types.Integer):
    """The numba type of a `Size`. Like a literal integer, it becomes int64 where no literal is needed."""

    def __init__(self, size: Size) -> None:
        """Make the signed 64-bit integer type that carries the symbolic `size` as its literal value."""
        self._literal_init(size)  # type: ignore[attr-defined]
        types.Integer.__init__(self, f"size({size})", bitwidth=64, signed=True)

    @property
    def literal_type(self) -> Any:
        """The ordinary numba type to which a size is converted, which is int64."""
        return types.int64

    def can_convert_to(self, context: Any, other: Any) -> Any:
        """Rate a conversion to another type as int64's, but never as exact, so that numba inserts a cast."""
        conversion = context.can_convert(types.int64, other)
        return None if conversion is None else max(conversion, Conversion.promote)


register_model(SizeType)(models.IntegerModel)
typeof_impl.register(Size)(lambda size, _: SizeType(size))
lower_constant(SizeType)(lambda _, builder, __, size: emit_size(builder, size))
for _target in (types.Integer, types.Float, types.Boolean):
    lower_cast(SizeType, _target)(
        lambda context, builder, _, target, value: context.cast(builder, value, types.int64, target)
    )


def emit_size(builder: Any, size: Size | int) -> Any:
    """Emit the IR that computes a symbolic size from the module's globals, and return its 64-bit value."""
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
    """The numba type of a packed named tuple, which is a pointer to its words.

    As an ordinary tuple, each of its hundreds of numbers would be a separate argument of every call.
    """

    def __init__(self, kind: type) -> None:
        """Make the numba type for the named tuple class `kind`."""
        self.kind = kind
        super().__init__(f"packed({kind.__name__})")


@register_model(PackedType)
class _PackedModel(models.PrimitiveModel):
    """Tells numba to represent a packed tuple as a pointer to 64-bit words."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, WORD.as_pointer())


def numba_type(kind: Any) -> Any:
    """Return the numba type for a kind of `packing.fields_of`.

    A named tuple of only numbers is an ordinary numba tuple, so that a kernel can also construct one.
    """
    if isinstance(kind, ArrayKind):
        return types.Array(from_dtype(kind.dtype), kind.ndim, "C")
    if not is_tuple(kind):
        return _SCALARS[kind]
    fields = list(fields_of(kind).values())
    if all(field in _SCALARS for field in fields):
        return types.BaseTuple.from_types([_SCALARS[field] for field in fields], kind)
    return PackedType(kind)


@infer_getattr
class _PackedAttributes(AttributeTemplate):
    """Tells numba the types of a packed tuple's attributes."""

    key = PackedType

    def generic_resolve(self, packed: PackedType, name: str) -> Any:  # type: ignore[override]
        """Return the numba type of the named field, or None if the tuple has no such field."""
        fields = fields_of(packed.kind)
        return numba_type(fields[name]) if name in fields else None


@lower_getattr_generic(PackedType)
def _get_field(context: Any, builder: Any, packed: PackedType, words: Any, name: str) -> Any:
    """Emit the IR for `packed.name` in a kernel."""
    return _read_field(context, builder, packed.kind, words, name)


def _read_field(context: Any, builder: Any, tuple_type: type, words: Any, name: str) -> Any:
    """Emit the IR that reads the named field of a tuple whose packed words start at `words`."""
    fields = fields_of(tuple_type)
    earlier = list(fields.values())[: list(fields).index(name)]
    words = builder.gep(words, [WORD(sum(len(struct_format(kind)) for kind in earlier))], inbounds=True)
    return unpack(context, builder, fields[name], words)


def unpack(context: Any, builder: Any, kind: Any, words: Any) -> Any:
    """Emit the IR that builds a number, an array or a tuple of the given kind from the packed `words`."""
    target = numba_type(kind)
    if isinstance(target, PackedType):
        return words
    if is_tuple(kind):
        values = [_read_field(context, builder, kind, words, name) for name in fields_of(kind)]
        return context.make_tuple(builder, target, values)
    if not isinstance(kind, ArrayKind):
        stored = types.float64 if kind is float else types.int64
        return context.cast(
            builder, _load_word(builder, words, 0, context.get_value_type(stored)), stored, target
        )
    shape = [_load_word(builder, words, 1 + axis, WORD) for axis in range(kind.ndim)]
    strides, count = [WORD(kind.dtype.itemsize)], shape[0]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
        count = builder.mul(count, length)
    fields = {
        "nitems": count,
        "itemsize": strides[-1],
        "data": _load_word(builder, words, 0, context.get_data_type(target.dtype).as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    # numba's usual way builds the array on the stack, in three times the instructions.
    model = context.data_model_manager[target]
    array = model.get_value_type()(None)
    for name, value in fields.items():
        array = model.set(builder, array, value, name)
    return array


def _load_word(builder: Any, words: Any, index: int, llvm_type: Any) -> Any:
    """Emit a load of `words[index]`, reinterpreted as the given type."""
    value = builder.load(
        builder.bitcast(builder.gep(words, [WORD(index)], inbounds=True), llvm_type.as_pointer())
    )
    # Nothing writes the words, so LLVM may keep them in registers across stores and calls.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value
