"""How the kernels are compiled."""

from typing import Any

import numba

_COMMON: dict[str, Any] = {
    "error_model": "numpy",
    # Fused multiply-adds only: every other fast-math flag would break the handling of NaN.
    "fastmath": {"contract"},
    # Without numba's runtime nothing can be allocated, and no array's references are counted.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}

entry: Any = numba.njit(nogil=True, **_COMMON)
"""For what Python calls. `loader` caches these on disk."""
routine: Any = numba.njit(no_cpython_wrapper=True, **_COMMON)
inlined: Any = numba.njit(no_cpython_wrapper=True, forceinline=True, **_COMMON)
"""For small helpers, whose loops unroll once their sizes are known."""
in_callers_frame: Any = numba.njit(no_cpython_wrapper=True, inline="always", **_COMMON)
"""For functions that return tiles."""
