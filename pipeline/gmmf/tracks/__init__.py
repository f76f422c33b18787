"""Tracks in memory: as ragged rows, padded to a grid, and projected onto a map."""

from gmmf.tracks.rows import BlockResult, Rows, Source, offsets_of

__all__ = ["BlockResult", "Rows", "Source", "offsets_of"]
