"""Moving lanes to and from memory: tiles on the stack, and the rows of two-dimensional arrays."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from gmmf.kernels.compiler.arguments import WORD, emit_size
from gmmf.kernels.compiler.checking import check_index
from gmmf.kernels.compiler.lanes import LANES, Tile, emit_identity
from gmmf.kernels.compiler.sizes import WIDTH
from gmmf.kernels.compiler.translation import intrinsic

Batched = Tile
"""A two-dimensional array seen through `batched`. It is indexed as a tile is."""
_INDEX = types.int64


class TileType(types.Type):
    """The numba type of a tile: a row-major array of floats or of lanes, with a fixed number of columns.

    The number of cells is a value and not part of the type, since routines are translated again for each
    type.
    """

    def __init__(self, element: Any, columns: Any) -> None:
        """Make the type of a tile with so many `columns`, whose cells have the numba type `element`."""
        self.element, self.columns = element, columns
        super().__init__(f"tile({element}, {columns})")


@register_model(TileType)
class _TileModel(models.StructModel):
    """Tells numba to represent a tile as a pointer to its first cell, and the number of cells."""

    def __init__(self, manager: Any, kind: TileType) -> None:
        super().__init__(manager, kind, [("first", types.CPointer(kind.element)), ("count", _INDEX)])


def _allocator(element: Any) -> Callable[[int, int], Tile]:
    """Make the kernel function that allocates a tile whose cells have the numba type `element`."""

    @intrinsic
    def allocate(typing: Any, rows: Any, columns: Any) -> Any:
        """Type and emit the allocation, in the entry block, so that a loop does not grow the stack."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            """Emit the stack allocation, and return the tile: its pointer and its number of cells."""
            item = context.get_value_type(element)
            with builder.goto_entry_block():
                count = emit_size(builder, rows.literal_value * columns.literal_value)
                return cgutils.pack_struct(builder, [builder.alloca(item, count), count])

        if isinstance(rows, types.Literal) and isinstance(columns, types.Literal):
            return TileType(element, columns.literal_value)(rows, columns), emit
        return None

    return allocate


tile = _allocator(LANES)
"""`tile(rows, columns)` gives uninitialised lanes on the stack, which last until the caller returns.

Each argument must be a literal, or the name of a global `Size` or integer.
"""
scalar_tile = _allocator(types.float64)
"""The same as `tile`, with a float in each cell."""


def _index_type(index: Any) -> Any:
    """Return the numba type to which an index is cast: a pair of int64 for (row, column), or one int64."""
    return types.UniTuple(_INDEX, 2) if isinstance(index, types.BaseTuple) else _INDEX


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    """Return the typer of `cells[place]`, for tiles and batched views."""

    def typer(cells: Any, index: Any) -> Any:
        """Return numba's signature for `cells[index]`, or None unless `cells` is a tile or a batched view."""
        return cells.element(cells, _index_type(index)) if isinstance(cells, _INDEXABLE) else None

    return typer


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    """Return the typer of `cells[place] = value`, for tiles and batched views."""

    def typer(cells: Any, index: Any, value: Any) -> Any:
        """Return the signature of `cells[index] = value` for a tile or a batched view, and otherwise None."""
        return types.none(cells, _index_type(index), cells.element) if isinstance(cells, _INDEXABLE) else None

    return typer


def _cell_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the bounds checks and the address of a tile's cell, for a call that starts (tile, index)."""
    kind, index, (first, count) = signature.args[0], values[1], cgutils.unpack_tuple(builder, values[0], 2)
    if isinstance(signature.args[1], types.BaseTuple):
        (row, column), columns = cgutils.unpack_tuple(builder, index), emit_size(builder, kind.columns)
        check_index(builder, column, columns)
        index = builder.add(builder.mul(row, columns), column)
    check_index(builder, index, count)
    return builder.gep(first, [index], inbounds=True)


@lower_builtin(operator.getitem, TileType, types.Any)
def _get_cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit `tile[index]`."""
    return builder.load(_cell_address(context, builder, signature, values))


@lower_builtin(operator.setitem, TileType, types.Any, types.Any)
def _set_cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit `tile[index] = value`."""
    builder.store(values[2], _cell_address(context, builder, signature, values))
    return context.get_dummy_value()


def _element_address(
    context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any, count: Any = None
) -> Any:
    """Emit the address of array[row, column], and check that `count` elements from it are in the row."""
    fields = context.make_array(kind)(context, builder, array)
    rows, columns = cgutils.unpack_tuple(builder, fields.shape)
    check_index(builder, row, rows)
    check_index(builder, column, columns)
    if count is not None:
        check_index(builder, builder.add(column, builder.sub(count, WORD(1))), columns)
    return cgutils.get_item_pointer(context, builder, kind, fields, (row, column))


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of a vector in a matrix, for a call that starts (array, row, column)."""
    first = _element_address(
        context, builder, signature.args[0], values[0], values[1], values[2], WORD(WIDTH)
    )
    return builder.bitcast(first, context.get_value_type(LANES).as_pointer())


@intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """Return array[row, column : column + WIDTH] as a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the load of WIDTH consecutive floats of the matrix, as one vector."""
        return builder.load(_vector_address(context, builder, signature, values), align=8)

    return LANES(array, _INDEX, _INDEX), emit


@intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Set array[row, column : column + WIDTH] to a vector, or to a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the store of one vector into WIDTH consecutive floats of the matrix."""
        builder.store(values[3], _vector_address(context, builder, signature, values), align=8)

    return types.none(array, _INDEX, _INDEX, LANES), emit


@intrinsic
def row_as_tile(typing: Any, array: Any, row: Any, rows: Any, columns: Any) -> Any:
    """Return a view of array[row] as a tile of (rows, columns) vectors. The row must be aligned for them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a check of the row's length, and return the tile: its pointer and its number of cells."""
        count = emit_size(builder, rows.literal_value * columns.literal_value)
        floats = builder.mul(count, WORD(WIDTH))
        first = _element_address(context, builder, array, values[0], values[1], WORD(0), floats)
        first = builder.bitcast(first, context.get_value_type(LANES).as_pointer())
        return cgutils.pack_struct(builder, [first, count])

    if isinstance(rows, types.Literal) and isinstance(columns, types.Literal):
        return TileType(LANES, columns.literal_value)(array, _INDEX, rows, columns), emit
    return None


class _BatchedType(types.Type):
    """The numba type of the view that `batched` returns."""

    element = LANES


_BATCHED, _MATRIX = _BatchedType("gmmf_batched"), types.Array(types.float64, 2, "C")
_INDEXABLE = TileType, _BatchedType


@register_model(_BatchedType)
class _BatchedModel(models.ArrayModel):
    """Tells numba to represent a batched view just as the matrix under it."""

    def __init__(self, manager: Any, _: Any) -> None:
        """Give the view the memory layout of a plain 2-D array of floats."""
        super().__init__(manager, _MATRIX)


@intrinsic
def batched(typing: Any, array: Any) -> Any:
    """Return a view of a matrix in which [row, slot] is the vector array[row, slot * WIDTH :][:WIDTH].

    So a routine written for one track's mixture can also run on a mixture that has a track in each lane.
    """
    return _BATCHED(_MATRIX), emit_identity


def _slot_address(context: Any, builder: Any, values: Any) -> Any:
    """Emit the address of [row, slot] in a batched view, for a call that starts (view, index)."""
    row, slot = cgutils.unpack_tuple(builder, values[1])
    arguments = values[0], row, builder.mul(slot, WORD(WIDTH))
    return _vector_address(context, builder, types.none(_MATRIX), arguments)


@lower_builtin(operator.getitem, _BatchedType, types.Any)
def _get_slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit `view[row, slot]`."""
    return builder.load(_slot_address(context, builder, values), align=8)


@lower_builtin(operator.setitem, _BatchedType, types.Any, types.Any)
def _set_slot(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit `view[row, slot] = value`."""
    builder.store(values[2], _slot_address(context, builder, values), align=8)
    return context.get_dummy_value()


def _emit_gather(context: Any, builder: Any, kind: Any, array: Any, indices: Any, locate: Any) -> Any:
    """Emit a load of one element of a matrix into each lane.

    `locate` takes a lane's number and that lane of `indices`, and returns the element's row and column.
    """
    result = indices
    for i in map(WORD, range(WIDTH)):
        index = builder.fptosi(builder.extract_element(indices, i), WORD)
        value = builder.load(_element_address(context, builder, kind, array, *locate(i, index)))
        result = builder.insert_element(result, value, i)
    return result


@intrinsic
def gather(typing: Any, array: Any, row: Any, columns: Any) -> Any:
    """Return the vector array[row, columns], for a vector of column indices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a load for each lane, from the one row and that lane's own column."""
        return _emit_gather(
            context, builder, array, values[0], values[2], lambda _, column: (values[1], column)
        )

    return LANES(array, _INDEX, LANES), emit


@intrinsic
def gather_rows(typing: Any, array: Any, rows: Any, column: Any) -> Any:
    """Return the vector array[rows, column + arange(WIDTH)], for a vector of row indices."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit a load for each lane i, from that lane's own row and the first column plus i."""
        data, indices, first = values
        return _emit_gather(
            context, builder, array, data, indices, lambda i, row: (row, builder.add(first, i))
        )

    return LANES(array, LANES, _INDEX), emit


def _lane_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit the address of one lane of a tile's cell, for a call that starts (tile, index, lane)."""
    check_index(builder, values[2], WORD(WIDTH))
    floats = builder.bitcast(_cell_address(context, builder, signature, values), ir.DoubleType().as_pointer())
    return builder.gep(floats, [values[2]])


@intrinsic
def set_lane(typing: Any, cells: Any, index: Any, lane: Any, value: Any) -> Any:
    """Set one lane of the tile's cell `cells[index]` to a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the store of one float into the chosen lane of the tile's cell."""
        builder.store(values[3], _lane_address(context, builder, signature, values))

    return types.none(cells, _index_type(index), _INDEX, types.float64), emit


@intrinsic
def get_lane(typing: Any, cells: Any, index: Any, lane: Any) -> Any:
    """Return one lane of the tile's cell `cells[index]`. A tile of floats has one value for all lanes."""
    if cells.element != LANES:
        return types.float64(cells, _index_type(index), _INDEX), _get_cell

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the load of one float from the chosen lane of the tile's cell."""
        return builder.load(_lane_address(context, builder, signature, values))

    return types.float64(cells, _index_type(index), _INDEX), emit


@intrinsic
def call_native(typing: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the model's native function at `address`, passing pointers to three arrays or tiles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the indirect call, with each argument's data as a void pointer."""
        pointers = []
        for kind, value in zip(signature.args[1:], values[1:], strict=True):
            if isinstance(kind, TileType):
                pointer = builder.extract_value(value, 0)
            else:
                pointer = context.make_array(kind)(context, builder, value).data
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * 3)
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), pointers)

    return types.none(_INDEX, first, second, third), emit
