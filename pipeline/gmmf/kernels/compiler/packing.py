"""How a named tuple reaches a kernel: as 64-bit words, laid out by its annotations.

A number is one word. An array is its address, then its shape. A tuple inside it is its own words in place.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from gmmf.array_types import Floats, Integers, ShortIntegers

BAD_INDEX = -(2**63)
"""What a checked kernel returns at the first index that is out of range."""
_start_of = (ctypes.c_char * 0).from_buffer
"""With `addressof`, four times as quick as an array's own `ctypes.data`."""
_SPARE = np.zeros(64)
_NOWHERE = _SPARE.ctypes.data
"""The address of every empty array, which most of those in a call are."""
_DTYPES: dict[Any, type] = {Floats: np.float64, Integers: np.int64, ShortIntegers: np.int16}
"""The arrays that a kernel can take. How numpy spells the type inside its hints differs between versions."""


class ArrayKind(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int


@cache
def fields_of(kind: Any) -> dict[str, Any]:
    """What each field holds: bool, int, float, an `ArrayKind`, or another named tuple."""
    return {name: _kind_of(hint) for name, hint in get_type_hints(kind, include_extras=True).items()}


def _kind_of(hint: Any) -> Any:
    if isinstance(hint, type):
        return hint
    array, dimensions = get_args(hint)
    return ArrayKind(np.dtype(_DTYPES[array]), dimensions.count(",") + 1)


def is_tuple(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, tuple)


def codes(kind: Any) -> str:
    """A letter for each word, as `struct` reads them."""
    if isinstance(kind, ArrayKind):
        return "q" * (1 + kind.ndim)
    return "".join(map(codes, fields_of(kind).values())) if is_tuple(kind) else "d" if kind is float else "q"


class Packed:
    """A named tuple ready to pass, any number of times. It keeps its arrays alive."""

    def __init__(self, value: Any) -> None:
        self.value = value
        kind: Any = type(value)
        words: list[Any] = []
        _add_words(kind, value, words)
        self.words = _packer(kind)(*words)


@cache
def _packer(kind: Any) -> Callable[..., bytes]:
    return struct.Struct(codes(kind)).pack


@cache
def _layout(owner: Any) -> list[tuple[Any, np.dtype[Any] | None, int]]:
    """Each field's kind, then its type and dimensions if it is an array."""
    return [
        (kind, *kind) if isinstance(kind, ArrayKind) else (kind, None, 0)
        for kind in fields_of(owner).values()
    ]


def _add_words(owner: Any, value: Any, words: list[Any]) -> None:
    for name, (kind, dtype, ndim), held in zip(owner._fields, _layout(owner), value, strict=True):
        if ndim:
            shape = held.shape
            # A kernel checks nothing, so a wrong array would be a crash or a wrong number.
            if held.dtype != dtype or len(shape) != ndim or not held.flags.carray:
                raise TypeError(f"{owner.__name__}.{name} must be a writable C array of {kind}.")
            words.append(ctypes.addressof(_start_of(held)) if held.size else _NOWHERE)
            words += shape
        elif isinstance(held, tuple):
            _add_words(kind, held, words)
        else:
            words.append(held)
