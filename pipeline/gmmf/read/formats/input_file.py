"""An input file as the table formats see it."""

from functools import cached_property
from pathlib import Path

from gmmf.read.table.decoding import decode_ends, read_decompressed

SAMPLE_BYTES = 1 << 16
"""The number of bytes at each end of a file from which a text format is detected."""


class InputFile:
    """A file whose content is read and decompressed when it is first needed.

    `default_id` is the trajectory id for rows to which the file gives none.
    """

    def __init__(self, path: Path, default_id: str = "") -> None:
        self.path, self.default_id = path, default_id

    @cached_property
    def content(self) -> bytes:
        """The file's bytes, decompressed."""
        return read_decompressed(self.path)

    @cached_property
    def ends(self) -> tuple[str, str]:
        """The text at the start and at the end of the content, stripped. Only its ASCII is reliable."""
        head, tail = (text.strip("\ufeff\0\x1a \t\r\n") for text in decode_ends(self.content, SAMPLE_BYTES))
        return head, tail

    def pop_content(self) -> bytes:
        """Return the content and drop this reference to it, so that the caller can free it early."""
        content = self.content
        del self.content
        return content
