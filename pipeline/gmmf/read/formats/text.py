"""Delimited text such as CSV, which a file is assumed to be if no other format matches it."""

from gmmf.errors import DataError
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.unsupported import describe_text
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.delimited import read_delimited
from gmmf.read.table.input_table import InputTable


def matches(file: InputFile) -> bool:
    """Return True: text tables have no signature."""
    return True


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the file as a delimited text table. If it is none, the error names any known format."""
    head = file.ends[0]
    try:
        return read_delimited(file.pop_content(), file.path, request, notes)
    except DataError:
        if description := describe_text(head):
            raise DataError(f"{file.path}: this is {description}.") from None
        raise
