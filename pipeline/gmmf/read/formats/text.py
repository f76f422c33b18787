"""Delimited text such as CSV, which a file is assumed to be if no other format matches it."""

from gmmf.read.formats.input_file import InputFile
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.delimited import read_delimited
from gmmf.read.table.input_table import InputTable


def matches(file: InputFile) -> bool:
    """Return True: text tables have no signature."""
    return True


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the file as a delimited text table."""
    return read_delimited(file.pop_content(), file.path, request, notes)
