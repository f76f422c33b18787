"""The largest models that are accepted. Past these, a run would hang or exhaust memory."""

from gmmf.kernels.limits import FACTOR_ROWS, INPUTS, NOISE_COMPONENTS, NORMALS, OBSERVATIONS, STATES  # noqa: F401

PARAMETERS = 1024
COMPONENTS = 4096
"""In the prior, and in a reduced mixture."""
CANDIDATES = 16384
"""Components before a reduction, whose table of pair costs grows with the square of this."""
SPLIT_SIZE = 255
"""Of one split."""
EXPRESSION_LENGTH = 2000
EXPRESSION_DEPTH = 100
OPERATIONS = 20000
"""Distinct arithmetic operations in all of a model's expressions."""
FILE_BYTES = 100_000_000
"""Room for the values of a million trajectories."""
TABLE_CELLS = 25_000_000
"""Of one table, which takes 8 bytes each on every worker."""
DEFINITION_DEPTH = 60
"""Definitions within definitions."""
