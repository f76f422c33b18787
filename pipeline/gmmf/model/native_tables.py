"""Interpolation in a lookup table, as a native function. `Grid.interpolate` is its numpy version."""

import itertools
from typing import Any

import numpy as np
from llvmlite import ir

from gmmf.array_types import Floats
from gmmf.model.tables import Grid

_DOUBLE, _INT64 = ir.DoubleType(), ir.IntType(64)


def add_lookup(module: Any, name: str, grid: Grid, slope_axis: int | None) -> None:
    """Add a function to an LLVM module that takes a coordinate on each axis, and interpolates multilinearly.

    With `slope_axis`, it returns the derivative along that axis, which is 0 beyond the grid's edges. The code
    holds the addresses of the grid's arrays, so the grid must outlive it.
    """
    function = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(grid.axes)), name)
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    neighbours, total = [], _DOUBLE(0)
    for k, (axis, x) in enumerate(zip(grid.axes, function.args, strict=True)):
        first, last = _DOUBLE(axis[0]), _DOUBLE(axis[-1])
        is_below, is_above = builder.fcmp_ordered("<", x, first), builder.fcmp_ordered(">", x, last)
        clipped = builder.select(is_below, first, builder.select(is_above, last, x))
        low = _emit_interval_search(builder, axis, clipped)
        high, start = builder.add(low, _INT64(1)), _emit_load(builder, axis, low)
        width = builder.fsub(_emit_load(builder, axis, high), start)
        if k == slope_axis:
            is_outside = builder.or_(is_below, is_above)
            slope = builder.select(is_outside, _DOUBLE(0), builder.fdiv(_DOUBLE(1), width))
            neighbours.append(((low, builder.fneg(slope)), (high, slope)))
        else:
            fraction = builder.fdiv(builder.fsub(clipped, start), width)
            neighbours.append(((low, builder.fsub(_DOUBLE(1), fraction)), (high, fraction)))
    for corner in itertools.product(*neighbours):
        offset, weight = _INT64(0), _DOUBLE(1)
        for length, (index, axis_weight) in zip(grid.values.shape, corner, strict=True):
            offset = builder.add(builder.mul(offset, _INT64(length)), index)
            weight = builder.fmul(weight, axis_weight)
        total = builder.fadd(total, builder.fmul(weight, _emit_load(builder, grid.values, offset)))
    builder.ret(total)


def add_knot_search(module: Any, name: str, axis: Floats, above: bool) -> None:
    """Add a function to an LLVM module that returns the next point of `axis` below a value, or `above` it.

    It returns an infinity if there is none.
    """
    function = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE]), name)
    function.linkage = "internal"
    builder, (x,) = ir.IRBuilder(function.append_basic_block()), function.args
    knot = _emit_load(builder, axis, builder.add(_emit_interval_search(builder, axis, x), _INT64(int(above))))
    before, after = (axis[0], np.inf) if above else (-np.inf, axis[-1])
    knot = builder.select(builder.fcmp_ordered("<", x, _DOUBLE(axis[0])), _DOUBLE(before), knot)
    builder.ret(builder.select(builder.fcmp_ordered(">", x, _DOUBLE(axis[-1])), _DOUBLE(after), knot))


def _emit_interval_search(builder: Any, axis: Floats, x: Any) -> Any:
    """Emit the index at which the interval of `axis` that holds `x` starts. It is 0 for NaN.

    An evenly spaced axis needs only a division. Any other gets an unrolled binary search.
    """
    last, step = len(axis) - 2, (axis[-1] - axis[0]) / (len(axis) - 1)
    if np.abs(np.diff(axis) - step).max() * len(axis) < 1e-9 * step:
        index = builder.fdiv(builder.fsub(x, _DOUBLE(axis[0])), _DOUBLE(step))
        index = builder.select(builder.fcmp_ordered(">", index, _DOUBLE(0)), index, _DOUBLE(0))
        index = builder.select(builder.fcmp_ordered("<", index, _DOUBLE(last)), index, _DOUBLE(last))
        return builder.fptosi(index, _INT64)
    low = _INT64(0)
    for bit in reversed(range(last.bit_length())):
        probe = builder.add(low, _INT64(1 << bit))
        probe = builder.select(builder.icmp_signed(">", probe, _INT64(last)), _INT64(last), probe)
        low = builder.select(builder.fcmp_ordered("<=", _emit_load(builder, axis, probe), x), probe, low)
    return low


def _emit_load(builder: Any, array: Floats, index: Any) -> Any:
    """Emit a load of `array.flat[index]` from the array's present address."""
    pointer = builder.inttoptr(_INT64(array.ctypes.data), _DOUBLE.as_pointer())
    return builder.load(builder.gep(pointer, [index]))
