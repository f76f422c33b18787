"""The largest models that are accepted. Past these, a run would hang or exhaust memory."""

STATES = 32
OBSERVATIONS = 32
INPUTS = 256
PARAMETERS = 1024
COMPONENTS = 4096
"""In the prior, and in a reduced mixture."""
NOISE_COMPONENTS = 64
"""Process components, and measurement components."""
CANDIDATES = 16384
"""Components before a reduction, whose table of pair costs grows with the square of this."""
PIECES = 255
"""Of one split."""
EXPRESSION_LENGTH = 2000
EXPRESSION_DEPTH = 100
OPERATIONS = 20000
"""Distinct arithmetic operations in all of a model's expressions."""
FILE_BYTES = 8_000_000
