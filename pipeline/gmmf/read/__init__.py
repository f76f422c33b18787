"""Tracks in, through `sources`, and results out, through `output`. No maths."""
