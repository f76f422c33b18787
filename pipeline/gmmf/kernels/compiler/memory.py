"""Where lanes are kept: tiles on the stack, and the rows of two-dimensional arrays."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from gmmf.kernels.compiler.arguments import WORD, emit_size
from gmmf.kernels.compiler.checking import check_index
from gmmf.kernels.compiler.lanes import LANES, Tile
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.compiler.translation import intrinsic

Batched = Tile
"""A two-dimensional array seen through `batched`. It is indexed as a tile is."""
_INDEX = types.int64


class TileType(types.Type):
    """Rows of floats or of lanes, whose width is a `Size` or an integer.

    How many cells it has is a value, and no part of the type, since each new type costs a translation.
    """

    def __init__(self, element: Any, columns: Any) -> None:
        self.element, self.columns = element, columns
        super().__init__(f"tile({element}, {columns})")


@register_model(TileType)
class _TileModel(models.StructModel):
    def __init__(self, manager: Any, kind: TileType) -> None:
        super().__init__(manager, kind, [("first", types.CPointer(kind.element)), ("count", _INDEX)])


def _allocator(element: Any) -> Callable[[int, int], Tile]:
    @intrinsic
    def allocate(typing: Any, rows: Any, columns: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            item = context.get_value_type(element)
            with builder.goto_entry_block():
                count = emit_size(builder, rows.literal_value * columns.literal_value)
                return cgutils.pack_struct(builder, [builder.alloca(item, count), count])

        if isinstance(rows, types.Literal) and isinstance(columns, types.Literal):
            return TileType(element, columns.literal_value)(rows, columns), emit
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


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, place, (first, count) = signature.args[0], values[1], cgutils.unpack_tuple(builder, values[0], 2)
    if isinstance(signature.args[1], types.BaseTuple):
        (row, column), columns = cgutils.unpack_tuple(builder, place), emit_size(builder, kind.columns)
        check_index(builder, column, columns)
        place = builder.add(builder.mul(row, columns), column)
    check_index(builder, place, count)
    return builder.gep(first, [place], inbounds=True)


@lower_builtin(operator.getitem, TileType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, signature, values))


@lower_builtin(operator.setitem, TileType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _cell(context, builder, signature, values))
    return context.get_dummy_value()


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, at: Any, count: Any = None) -> Any:
    """Of array[row, at], from where `count` cells are used if not one."""
    held = context.make_array(kind)(context, builder, array)
    rows, columns = cgutils.unpack_tuple(builder, held.shape)
    check_index(builder, row, rows)
    check_index(builder, at, columns)
    if count is not None:
        check_index(builder, builder.add(at, builder.sub(count, WORD(1))), columns)
    return cgutils.get_item_pointer(context, builder, kind, held, (row, at))


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = _address(context, builder, signature.args[0], values[0], values[1], values[2], WORD(WIDTH))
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


@intrinsic
def row_as_tile(typing: Any, array: Any, row: Any, rows: Any, columns: Any) -> Any:
    """An aligned array[row] as a tile of that size, whose cells lie at constant offsets."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = emit_size(builder, rows.literal_value * columns.literal_value)
        floats = builder.mul(count, WORD(WIDTH))
        first = _address(context, builder, array, values[0], values[1], WORD(0), floats)
        first = builder.bitcast(first, context.get_value_type(LANES).as_pointer())
        return cgutils.pack_struct(builder, [first, count])

    if isinstance(rows, types.Literal) and isinstance(columns, types.Literal):
        return TileType(LANES, columns.literal_value)(array, _INDEX, rows, columns), emit
    return None


class _BatchedType(types.Type):
    def __init__(self) -> None:
        super().__init__("gmmf_batched")


_BATCHED, _MATRIX = _BatchedType(), types.Array(types.float64, 2, "C")


@register_model(_BatchedType)
class _BatchedModel(models.ArrayModel):
    def __init__(self, manager: Any, _: Any) -> None:
        super().__init__(manager, _MATRIX)


@intrinsic
def batched(typing: Any, array: Any) -> Any:
    """An array as one of lanes: [row, slot] is then array[row, slot * WIDTH:][:WIDTH], to read and to set."""
    return _BATCHED(_MATRIX), lambda _, __, ___, values: values[0]


_SLOT = types.UniTuple(_INDEX, 2)
type_callable(operator.getitem)(
    lambda _: lambda cells, place: LANES(cells, _SLOT) if cells == _BATCHED else None
)
type_callable(operator.setitem)(
    lambda _: lambda cells, place, value: types.none(cells, _SLOT, LANES) if cells == _BATCHED else None
)


def _slot_address(context: Any, builder: Any, values: Any) -> Any:
    row, slot = cgutils.unpack_tuple(builder, values[1])
    place = values[0], row, builder.mul(slot, WORD(WIDTH))
    return _vector_address(context, builder, types.none(_MATRIX), place)


@lower_builtin(operator.getitem, _BatchedType, types.Any)
def _get_slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_slot_address(context, builder, values), align=8)


@lower_builtin(operator.setitem, _BatchedType, types.Any, types.Any)
def _set_slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _slot_address(context, builder, values), align=8)
    return context.get_dummy_value()


def _gathered(context: Any, builder: Any, kind: Any, array: Any, indices: Any, place: Any) -> Any:
    """`place` gives the row and the column for a lane, from its number and its own one of the indices."""
    found = indices
    for i in map(WORD, range(WIDTH)):
        index = builder.fptosi(builder.extract_element(indices, i), WORD)
        value = builder.load(_address(context, builder, kind, array, *place(i, index)))
        found = builder.insert_element(found, value, i)
    return found


@intrinsic
def gather(typing: Any, array: Any, row: Any, columns: Any) -> Any:
    """array[row, columns]"""
    return LANES(array, _INDEX, LANES), lambda c, b, _, v: _gathered(
        c, b, array, v[0], v[2], lambda _, column: (v[1], column)
    )


@intrinsic
def gather_rows(typing: Any, array: Any, rows: Any, at: Any) -> Any:
    """array[rows, at + arange(WIDTH)]"""
    return LANES(array, LANES, _INDEX), lambda c, b, _, v: _gathered(
        c, b, array, v[0], v[1], lambda i, row: (row, b.add(v[2], i))
    )


@intrinsic
def set_lane(typing: Any, cells: Any, place: Any, which: Any, value: Any) -> Any:
    """cells[place][which] = value"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        check_index(builder, values[2], WORD(WIDTH))
        floats = builder.bitcast(_cell(context, builder, signature, values), values[3].type.as_pointer())
        builder.store(values[3], builder.gep(floats, [values[2]]))

    return types.none(cells, _place_type(place), _INDEX, types.float64), emit


@intrinsic
def get_lane(typing: Any, cells: Any, place: Any, which: Any) -> Any:
    """cells[place][which]. A tile of floats has the same value in every lane."""
    if cells.element != LANES:
        return types.float64(cells, _place_type(place), _INDEX), _get

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        check_index(builder, values[2], WORD(WIDTH))
        floats = builder.bitcast(_cell(context, builder, signature, values), ir.DoubleType().as_pointer())
        return builder.load(builder.gep(floats, [values[2]]))

    return types.float64(cells, _place_type(place), _INDEX), emit


@intrinsic
def call_native(typing: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call a model's native function, which takes three pointers, on arrays or tiles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            builder.bitcast(
                builder.extract_value(value, 0)
                if isinstance(kind, TileType)
                else context.make_array(kind)(context, builder, value).data,
                cgutils.voidptr_t,
            )
            for kind, value in zip(signature.args[1:], values[1:], strict=True)
        ]
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 3)
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), pointers)

    return types.none(_INDEX, first, second, third), emit
