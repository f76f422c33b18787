"""The largest sizes of model that the kernels support. Some of their stack arrays are sized by these."""

STATES = 32
OBSERVATIONS = 32
INPUTS = 256
NOISE_COMPONENTS = 64
"""The most components that a model may give its process, and likewise its measurement."""
OUTPUTS = max(STATES, OBSERVATIONS)
"""The most values that one component of the process or of the measurement can produce."""
FACTOR_ROWS = 2 * OUTPUTS
"""The most rows of a `sqrt_cov`, which need not be square."""
NORMALS = 256
"""The most components of the process, or of the measurement, once heavy tails are expanded into normals."""
SUBSTEPS = 100_000
"""The most Runge-Kutta substeps that a differential equation may take between two rows."""
NODES = 1400
"""The most nodes of one quadrature."""
SUBCOMPONENTS = 6
"""The most Gaussians into which a quadrature may split one component."""
