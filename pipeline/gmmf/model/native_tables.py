"""Looking a value up in a table, as a native function."""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir

from gmmf.array_types import Floats
from gmmf.model.tables import Grid

_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(64)


def add_lookup(module: Any, name: str, grid: Grid, slope_along: int | None) -> None:
    """A function of a float for each axis. It reads the grid in place, so that must be kept."""
    function = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(grid.axes)), name)
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    cells, total = [], _DOUBLE(0)
    for number, (axis, given) in enumerate(zip(grid.axes, function.args, strict=True)):
        below, above = (
            builder.fcmp_ordered(sign, given, _DOUBLE(end)) for sign, end in (("<", axis[0]), (">", axis[-1]))
        )
        inside = builder.select(below, _DOUBLE(axis[0]), builder.select(above, _DOUBLE(axis[-1]), given))
        low = _interval(builder, axis, inside)
        high = builder.add(low, _WORD(1))
        width = builder.fsub(_load(builder, axis, high), start := _load(builder, axis, low))
        if number == slope_along:
            share = builder.select(builder.or_(below, above), _DOUBLE(0), builder.fdiv(_DOUBLE(1), width))
            cells.append(((low, builder.fneg(share)), (high, share)))
        else:
            share = builder.fdiv(builder.fsub(inside, start), width)
            cells.append(((low, builder.fsub(_DOUBLE(1), share)), (high, share)))
    for corner in itertools.product(*cells):
        place, weight = _WORD(0), _DOUBLE(1)
        for length, (index, share) in zip(grid.values.shape, corner, strict=True):
            place, weight = builder.add(builder.mul(place, _WORD(length)), index), builder.fmul(weight, share)
        total = builder.fadd(total, builder.fmul(weight, _load(builder, grid.values, place)))
    builder.ret(total)


def _interval(builder: Any, axis: Floats, inside: Any) -> Any:
    """The index at which the interval that holds a value starts; 0 for NaN."""
    last, step = len(axis) - 2, (axis[-1] - axis[0]) / (len(axis) - 1)
    if np.abs(np.diff(axis) - step).max() * len(axis) < 1e-9 * step:
        place = builder.fdiv(builder.fsub(inside, _DOUBLE(axis[0])), _DOUBLE(step))
        place = builder.select(builder.fcmp_ordered(">", place, _DOUBLE(0)), place, _DOUBLE(0))
        place = builder.select(builder.fcmp_ordered("<", place, _DOUBLE(last)), place, _DOUBLE(last))
        return builder.fptosi(place, _WORD)
    low = _WORD(0)
    for bit in reversed(range(last.bit_length())):
        tried = builder.add(low, _WORD(1 << bit))
        tried = builder.select(builder.icmp_signed(">", tried, _WORD(last)), _WORD(last), tried)
        low = builder.select(builder.fcmp_ordered("<=", _load(builder, axis, tried), inside), tried, low)
    return low


def _load(builder: Any, array: Floats, index: Any) -> Any:
    return builder.load(
        builder.gep(builder.inttoptr(_WORD(array.ctypes.data), _DOUBLE.as_pointer()), [index])
    )
