"""Trajectories in memory: ragged rows, their padded form, and their geography."""

from gmmf.tracks.rows import BlockResult, Rows, Source, offsets_of

__all__ = ["BlockResult", "Rows", "Source", "offsets_of"]
