"""The largest models that are accepted. Past these limits, a run would hang or exhaust memory."""

from gmmf.kernels.limits import FACTOR_ROWS, INPUTS, NOISE_COMPONENTS, NORMALS, OBSERVATIONS, STATES  # noqa: F401

PARAMETERS = 1024
COMPONENTS = 4096
"""The components in the prior, and in a reduced mixture."""
CANDIDATES = 16384
"""The components before a reduction, whose table of pair costs grows with the square of their number."""
SPLIT_SIZE = 255
"""The components into which one is split before a nonlinear function."""
EXPRESSION_LENGTH = 2000
EXPRESSION_DEPTH = 100
OPERATIONS = 20000
"""The distinct arithmetic operations in all of a model's expressions."""
FILE_BYTES = 100_000_000
"""The size of a model file, which is enough for the parameter values of a million trajectories."""
TABLE_CELLS = 25_000_000
"""The cells of one lookup table, which take 8 bytes each on every worker."""
DEFINITION_DEPTH = 60
"""The depth to which definitions may use other definitions."""
