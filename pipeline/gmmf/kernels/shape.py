"""The dimensions for which the kernels are compiled.

`loader` imports the kernels once for each shape, with its own values in place of this module's. To numba they
are constants, so loops unroll and what a model does not need is left out.
"""

N = 1
"""States."""
P = 1
"""Observations."""
NONLINEAR = False
