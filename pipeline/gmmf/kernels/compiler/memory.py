"""Where lanes are kept: tiles on the stack, and the rows of two-dimensional arrays. No index is checked."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from gmmf.kernels.compiler.lanes import LANES, TileType
from gmmf.kernels.compiler.options import intrinsic
from gmmf.kernels.structures import WIDTH

_INDEX = types.int64


def _allocator(element: Any) -> Any:
    @intrinsic(prefer_literal=True)
    def allocate(typing: Any, rows: Any, columns: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            item = context.get_value_type(element)
            with builder.goto_entry_block():
                cells = builder.alloca(ir.ArrayType(item, rows.literal_value * columns.literal_value))
            return builder.bitcast(cells, item.as_pointer())

        if isinstance(rows, types.IntegerLiteral) and isinstance(columns, types.IntegerLiteral):
            return TileType(element, columns.literal_value)(rows, columns), emit
        return None

    return allocate


# Both take two named constants, and give unset memory that lasts until the calling function returns.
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


def _cell(builder: Any, signature: Any, values: Any) -> Any:
    cells, place = values[:2]
    if isinstance(signature.args[1], types.BaseTuple):
        row, column = cgutils.unpack_tuple(builder, place)
        place = builder.add(builder.mul(row, row.type(signature.args[0].columns)), column)
    return builder.gep(cells, [place], inbounds=True)


@lower_builtin(operator.getitem, TileType, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(builder, signature, values))


@lower_builtin(operator.setitem, TileType, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _cell(builder, signature, values))
    return context.get_dummy_value()


def _address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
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


@intrinsic
def row_as_tile(typing: Any, array: Any, row: Any) -> Any:
    """An aligned array[row] as a tile of lanes, whose cells lie at constant offsets."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _vector_address(context, builder, signature, (*values, values[1].type(0)))

    return TileType(LANES, 1)(array, _INDEX), emit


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
def set_lane(typing: Any, cells: Any, place: Any, which: Any, value: Any) -> Any:
    """cells[place][which] = value"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = builder.bitcast(_cell(builder, signature, values), values[3].type.as_pointer())
        builder.store(values[3], builder.gep(floats, [values[2]]))

    return types.none(cells, _place_type(place), _INDEX, types.float64), emit


@intrinsic
def get_lane(typing: Any, cells: Any, place: Any, which: Any) -> Any:
    """cells[place][which]"""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats = builder.bitcast(_cell(builder, signature, values), ir.DoubleType().as_pointer())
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
