"""Passing a named tuple to a kernel, as a string of 64-bit words that its annotations lay out.

A number is one word. An array is its address and then its shape. A nested tuple's words are inserted in
place. `arguments` emits the code that reads them back.
"""

import ctypes
import struct
from functools import cache
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from gmmf.array_types import Floats, Integers, ShortIntegers

BAD_INDEX = -(2**63)
"""What a checked kernel returns at the first index that is out of range."""
_view_of = (ctypes.c_char * 0).from_buffer
"""`ctypes.addressof` of this view is an array's address, four times as quickly as `array.ctypes.data`."""
_EMPTY_STAND_IN = np.zeros(64)
_EMPTY_ADDRESS = _EMPTY_STAND_IN.ctypes.data
"""The address that is passed for any empty array. Most arrays in a call are empty."""
_DTYPES: dict[Any, type] = {Floats: np.float64, Integers: np.int64, ShortIntegers: np.int16}
"""The array types that a kernel can take. They are looked up whole, as numpy's versions spell them apart."""


class ArrayKind(NamedTuple):
    """The element type and the number of dimensions that a field's annotation requires of its array."""

    dtype: np.dtype[Any]
    ndim: int


@cache
def fields_of(kind: Any) -> dict[str, Any]:
    """Return the kind of each field of a named tuple: bool, int, float, an `ArrayKind` or a named tuple."""
    return {name: _kind_of(hint) for name, hint in get_type_hints(kind, include_extras=True).items()}


def _kind_of(hint: Any) -> Any:
    """Return the kind of a field from its annotation, in which an array's dimensions are listed by name."""
    if isinstance(hint, type):
        return hint
    array, dimensions = get_args(hint)
    return ArrayKind(np.dtype(_DTYPES[array]), dimensions.count(",") + 1)


def is_tuple(kind: Any) -> bool:
    """Return whether a field's or an argument's kind is a named tuple."""
    return isinstance(kind, type) and issubclass(kind, tuple)


@cache
def struct_format(kind: Any) -> str:
    """Return the `struct` format of a packed value of this kind, which has one letter for each word."""
    if isinstance(kind, ArrayKind):
        return "q" * (1 + kind.ndim)
    if is_tuple(kind):
        return "".join(map(struct_format, fields_of(kind).values()))
    return "d" if kind is float else "q"


class Packed:
    """A named tuple packed for a kernel, which can be passed many times.

    `words` is what the kernel reads. `value` is the tuple itself, which keeps the arrays alive.
    """

    def __init__(self, value: Any) -> None:
        """Check the named tuple `value` against its annotations, and pack it as 64-bit words."""
        self.value = value
        kind: Any = type(value)
        self.words = struct.pack(struct_format(kind), *_words_of(kind, value))


def _words_of(tuple_type: Any, values: Any) -> list[Any]:
    """Return the numbers that stand for a named tuple, after checking its arrays against its annotations."""
    words = []
    for (name, kind), value in zip(fields_of(tuple_type).items(), values, strict=True):
        if isinstance(kind, ArrayKind):
            # A kernel checks nothing, so a wrong array would be a crash or a wrong number.
            if value.dtype != kind.dtype or value.ndim != kind.ndim or not value.flags.carray:
                raise TypeError(f"{tuple_type.__name__}.{name} must be a writable C array of {kind}.")
            words.append(ctypes.addressof(_view_of(value)) if value.size else _EMPTY_ADDRESS)
            words += value.shape
        elif isinstance(value, tuple):
            words += _words_of(kind, value)
        else:
            words.append(value)
    return words
