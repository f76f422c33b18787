"""Where lanes are kept: tiles on the stack, and the rows of two-dimensional arrays."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from gmmf.kernels.compiler.arguments import WORD, emit_size
from gmmf.kernels.compiler.lanes import LANES, TileType
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.compiler.translation import CHECKED, intrinsic

Abreast = Any
_INDEX = types.int64


def _allocator(element: Any) -> Any:
    @intrinsic(prefer_literal=True)
    def allocate(typing: Any, rows: Any, columns: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            item = context.get_value_type(element)
            with builder.goto_entry_block():
                return builder.alloca(item, emit_size(builder, rows.literal_value * columns.literal_value))

        if isinstance(rows, types.Literal) and isinstance(columns, types.Literal):
            kind = TileType(element, columns.literal_value, rows.literal_value if CHECKED else None)
            return kind(rows, columns), emit
        return None

    return allocate


# Both take two sizes or constants by name, and give unset memory that lasts until the caller returns.
tile = _allocator(LANES)
scalar_tile = _allocator(types.float64)


def _place_type(place: Any) -> Any:
    return types.UniTuple(_INDEX, 2) if isinstance(place, types.BaseTuple) else _INDEX


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda cells, place: (
        cells.element(cells, _place_type(place)) if isinstance(cells, TileType) else None
    )


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(cells: Any, place: Any, value: Any) -> Any:
        return types.none(cells, _place_type(place), cells.element) if isinstance(cells, TileType) else None

    return typer


def _check(context: Any, builder: Any, index: Any, length: Any) -> None:
    if CHECKED:
        with builder.if_then(builder.icmp_unsigned(">=", index, length), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ())


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, (cells, place) = signature.args[0], values[:2]
    if isinstance(signature.args[1], types.BaseTuple):
        (row, column), columns = cgutils.unpack_tuple(builder, place), emit_size(builder, kind.columns)
        _check(context, builder, column, columns)
        place = builder.add(builder.mul(row, columns), column)
    if kind.rows is not None:
        _check(context, builder, place, emit_size(builder, kind.rows * kind.columns))
    return builder.gep(cells, [place], inbounds=True)


@lower_builtin(operator.getitem, TileType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, signature, values))


@lower_builtin(operator.setitem, TileType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _cell(context, builder, signature, values))
    return context.get_dummy_value()


def _address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    held = context.make_array(kind)(context, builder, array)
    for place, length in zip(index, cgutils.unpack_tuple(builder, held.shape), strict=True):
        _check(context, builder, place, length)
    return cgutils.get_item_pointer(context, builder, kind, held, index)


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if CHECKED:
        _address(context, builder, signature.args[0], *values[:2], builder.add(values[2], WORD(WIDTH - 1)))
    first = _address(context, builder, signature.args[0], *values[:3])
    return builder.bitcast(first, context.get_value_type(LANES).as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, at: Any) -> Any:
    """array[row, at:at + WIDTH]"""
    return LANES(array, _INDEX, _INDEX), lambda c, b, s, v: b.load(_vector_address(c, b, s, v), align=8)


@intrinsic
def store(typing: Any, array: Any, row: Any, at: Any, value: Any) -> Any:
    """array[row, at:at + WIDTH] = value"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _vector_address(context, builder, signature, values), align=8)

    return types.none(array, _INDEX, _INDEX, LANES), emit


@intrinsic(prefer_literal=True)
def row_as_tile(typing: Any, array: Any, row: Any, rows: Any, columns: Any) -> Any:
    """An aligned array[row] as a tile of that size, whose cells lie at constant offsets."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if CHECKED:
            cells = emit_size(builder, rows.literal_value * columns.literal_value * WIDTH)
            _address(context, builder, array, *values[:2], builder.sub(cells, WORD(1)))
        return _vector_address(context, builder, signature, (*values[:2], WORD(0)))

    if isinstance(rows, types.Literal) and isinstance(columns, types.Literal):
        kind = TileType(LANES, columns.literal_value, rows.literal_value if CHECKED else None)
        return kind(array, _INDEX, rows, columns), emit
    return None


class _AbreastType(types.Type):
    def __init__(self) -> None:
        super().__init__("gmmf_abreast")


_ABREAST, _MATRIX = _AbreastType(), types.Array(types.float64, 2, "C")


@register_model(_AbreastType)
class _AbreastModel(models.ArrayModel):
    def __init__(self, manager: Any, _: Any) -> None:
        super().__init__(manager, _MATRIX)


@intrinsic
def abreast(typing: Any, array: Any) -> Any:
    """An array as one of lanes: [row, slot] is then array[row, slot * WIDTH:][:WIDTH], to read and to set."""
    return _ABREAST(_MATRIX), lambda _, __, ___, values: values[0]


_SLOT = types.UniTuple(_INDEX, 2)
type_callable(operator.getitem)(
    lambda _: lambda cells, place: LANES(cells, _SLOT) if cells == _ABREAST else None
)
type_callable(operator.setitem)(
    lambda _: lambda cells, place, value: types.none(cells, _SLOT, LANES) if cells == _ABREAST else None
)


def _slot_address(context: Any, builder: Any, values: Any) -> Any:
    row, slot = cgutils.unpack_tuple(builder, values[1])
    place = values[0], row, builder.mul(slot, WORD(WIDTH))
    return _vector_address(context, builder, types.none(_MATRIX), place)


@lower_builtin(operator.getitem, _AbreastType, types.Any)
def _get_slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_slot_address(context, builder, values), align=8)


@lower_builtin(operator.setitem, _AbreastType, types.Any, types.Any)
def _set_slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _slot_address(context, builder, values), align=8)
    return context.get_dummy_value()


@intrinsic
def gather(typing: Any, array: Any, row: Any, columns: Any) -> Any:
    """array[row, columns]"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = values[2]
        for i in map(ir.IntType(32), range(WIDTH)):
            column = builder.fptosi(builder.extract_element(values[2], i), values[1].type)
            value = builder.load(_address(context, builder, array, values[0], values[1], column))
            found = builder.insert_element(found, value, i)
        return found

    return LANES(array, _INDEX, LANES), emit


@intrinsic
def gather_rows(typing: Any, array: Any, rows: Any, at: Any) -> Any:
    """array[rows, at + arange(WIDTH)]"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = values[1]
        for i in map(WORD, range(WIDTH)):
            place = builder.fptosi(builder.extract_element(values[1], i), WORD), builder.add(values[2], i)
            value = builder.load(_address(context, builder, array, values[0], *place))
            found = builder.insert_element(found, value, i)
        return found

    return LANES(array, LANES, _INDEX), emit


@intrinsic
def set_lane(typing: Any, cells: Any, place: Any, which: Any, value: Any) -> Any:
    """cells[place][which] = value"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _check(context, builder, values[2], WORD(WIDTH))
        floats = builder.bitcast(_cell(context, builder, signature, values), values[3].type.as_pointer())
        builder.store(values[3], builder.gep(floats, [values[2]]))

    return types.none(cells, _place_type(place), _INDEX, types.float64), emit


@intrinsic
def get_lane(typing: Any, cells: Any, place: Any, which: Any) -> Any:
    """cells[place][which]. A tile of floats has the same value in every lane."""
    if cells.element != LANES:
        return types.float64(cells, _place_type(place), _INDEX), _get

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _check(context, builder, values[2], WORD(WIDTH))
        floats = builder.bitcast(_cell(context, builder, signature, values), ir.DoubleType().as_pointer())
        return builder.load(builder.gep(floats, [values[2]]))

    return types.float64(cells, _place_type(place), _INDEX), emit


@intrinsic
def call(typing: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call a model's native function, which takes three pointers, on arrays or tiles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            builder.bitcast(
                value
                if isinstance(kind, TileType)
                else context.make_array(kind)(context, builder, value).data,
                cgutils.voidptr_t,
            )
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 3)
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), pointers)

    return types.none(_INDEX, first, second, third), emit
