"""The largest sizes for which the kernels have room."""

STATES = 32
OBSERVATIONS = 32
INPUTS = 256
NOISE_COMPONENTS = 64
"""Of the process, and of the measurement."""
OUTPUTS = max(STATES, OBSERVATIONS)
FACTOR_ROWS = 2 * OUTPUTS
"""Of a `sqrt_cov`, which need not be square."""
