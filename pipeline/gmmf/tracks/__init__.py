"""Trajectories in memory: ragged rows, their padded form, and their geography."""

from gmmf.tracks.rows import Block, Rows, Source, offsets_of

__all__ = ["Block", "Rows", "Source", "offsets_of"]
