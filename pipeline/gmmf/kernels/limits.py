"""The largest sizes for which the kernels have room."""

STATES = 32
OBSERVATIONS = 32
INPUTS = 256
NOISE_COMPONENTS = 64
"""Of the process, and of the measurement."""
OUTPUTS = max(STATES, OBSERVATIONS)
FACTOR_ROWS = 2 * OUTPUTS
"""Of a `sqrt_cov`, which need not be square."""
NORMALS = 256
"""Of the process, and of the measurement, once heavy-tailed components are written out."""
SUBSTEPS = 100_000
"""Of a differential equation, in one step."""
NODES = 1400
"""Of one quadrature."""
SUBCOMPONENTS = 6
"""Into which a quadrature may cut a component."""
