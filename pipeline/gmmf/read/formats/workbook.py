"""Excel and OpenDocument workbooks: the table on one sheet."""

import csv
import io
import re
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import python_calamine as calamine
from numpy.typing import NDArray

from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, as_text, cell_text, locator
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.records import typed_cells
from gmmf.read.formats.workbook_xml import MergedRange, counts_from_1904, sanitise_workbook
from gmmf.read.names import TIME_NAMES, ColumnNames, Request, fold_name
from gmmf.read.notes import Notes
from gmmf.read.table.data_rows import REMARKS_NOTE, find_data_rows
from gmmf.read.table.header import FIRST_ROW_ADVICE, find_header, match_header, searched_lines
from gmmf.read.table.input_table import InputTable
from gmmf.read.table.wide import named_columns_request

_MAIN_MEMBER = re.compile(r"xl[/\\]workbook\.|content\.xml$", re.IGNORECASE)
_DAYS_TO_1904 = 1462
"""The usual day number of 1 January 1904, which is day 0 in a workbook with the 1904 date system."""


class _Sheet(NamedTuple):
    """A sheet in which a header with the model's columns was found."""

    name: str
    origin: str
    names: list[str]
    matched: dict[str, str]
    """The sheet's name for each of the model's columns."""
    header_row: int
    first: int
    """The number of the first row of `body`, as the spreadsheet shows it."""
    body: NDArray[Any]
    """The cells below the header, as Python values with shape (rows, columns)."""


def zip_members(content: bytes) -> list[str]:
    """Return the names of the files in a zip archive, or none if the content is not a sound archive."""
    try:
        return zipfile.ZipFile(io.BytesIO(content)).namelist() if content.startswith(b"PK\x03\x04") else []
    except zipfile.BadZipFile:
        return []


def matches(file: InputFile) -> bool:
    """Return whether the file is an OLE container (.xls), or a zip with the main file of a workbook."""
    is_zipped = any(map(_MAIN_MEMBER.match, zip_members(file.content)))
    return is_zipped or file.content.startswith(b"\xd0\xcf\x11\xe0")


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read the table on the sheet that `[data] sheet` names, or else on the one with the model's columns."""
    path = file.path
    request = named_columns_request(request)
    content, merges = sanitise_workbook(file.pop_content(), path, notes)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheet = _choose_sheet(book, merges, path, request)
    except calamine.PasswordError:
        raise DataError(f"{path}: this workbook has a password. Save it without one.") from None
    except calamine.CalamineError as error:
        raise DataError(
            f"{path}: it cannot be read as a workbook ({error}). Check that it is whole, or save it as CSV."
        ) from None
    notes.add_detail("format", f"workbook, sheet {sheet.name!r}, header on row {sheet.header_row}")
    if len(book.sheet_names) > 1 and not request.data.sheet:
        notes.add(f"The sheet {sheet.name!r} was read. Set [data] sheet to choose otherwise.")
    body = _drop_footnotes(sheet.body, notes)
    matched = {name: name for name in filter(None, sheet.names)} if request.data.wide else sheet.matched
    texts, numbers = list(map(as_text, body.T)), sheet.first + np.arange(len(body))
    rows = np.flatnonzero(find_data_rows(texts, numbers, sheet.names, matched, request, notes))
    if request.data.time_format == "excel" and counts_from_1904(content):
        _count_from_1900(sheet, request)

    locate = locator(f"{sheet.origin}, row", numbers[rows])

    @cache
    def cells_at(i: int) -> Cells:
        """Return the cells of the sheet's column `i`, on the rows that hold data."""
        cells = typed_cells(body[rows, i], sheet.names[i], locate, request.data)
        return replace(cells, first_row_advice=FIRST_ROW_ADVICE)

    return InputTable(sheet.origin, sheet.names, len(rows), cells_at)


def _choose_sheet(book: Any, merges: dict[str, list[MergedRange]], path: Path, request: Request) -> _Sheet:
    """Return the sheet that `[data] sheet` names, or else the only visible one with the model's columns."""
    worksheets = [other for other in book.sheets_metadata if other.typ == calamine.SheetTypeEnum.WorkSheet]
    all_names = [other.name for other in worksheets]
    names = [other.name for other in worksheets if other.visible == calamine.SheetVisibleEnum.Visible]
    listing = f"The sheets are: {', '.join(map(repr, all_names))}."
    if requested := request.data.sheet:
        similar = [name for name in all_names if fold_name(name) == fold_name(requested)]
        names = [requested] if requested in all_names else similar
        if not names:
            raise DataError(f"{path}: there is no sheet {requested!r}. Correct [data] sheet. {listing}")
    sheets, errors = [], []
    for name in names:
        try:
            sheets += _read_sheet(book.get_sheet_by_name(name), merges.get(name, []), path, request)
        except DataError as error:
            errors.append(error)
    # Where other files may hold some of the columns, a sheet with a few yields to one with more.
    sheets = [sheet for sheet in sheets if len(sheet.matched) == max(len(other.matched) for other in sheets)]
    if len(sheets) > 1:
        fitting = ", ".join(repr(sheet.name) for sheet in sheets)
        raise DataError(f"{path}: the sheets {fitting} could each be the data. Name one as [data] sheet.")
    if not sheets:
        problem = errors[0] if errors else f"{path}: the sheet is empty. Give a table with a header and rows."
        raise DataError(f"{problem} {listing}" if len(all_names) > 1 else str(problem))
    return sheets[0]


def _read_sheet(sheet: Any, merges: list[MergedRange], path: Path, request: Request) -> list[_Sheet]:
    """Find a sheet's header and the cells below it. Return a list of that one sheet, or none if it is empty.

    A cell that is merged over several rows is copied to each, unless it is an observation.
    """
    grid = np.array(sheet.to_python(skip_empty_area=False), object, ndmin=2)
    if not grid.size:
        return []
    filled = grid.copy()
    for (top, left), (bottom, _) in merges or sheet.merged_cell_ranges or ():
        filled[top : bottom + 1, left : left + 1] = grid[top : top + 1, left : left + 1]
    # The rule that finds a text table's header serves here too. The last tab marks even a lone column.
    text = io.StringIO()
    top_rows = filled[: searched_lines(request.data)]
    lines = ([*(" ".join(cell_text(cell).split()) for cell in row), ""] for row in top_rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(lines)
    origin = f"{path}, sheet {sheet.name!r}"
    header = find_header(text.getvalue().encode(), origin, request, ["\t"])
    if not header:
        return []
    names = header.names[: grid.shape[1]]
    matched = match_header(header._replace(names=names), origin, request, Notes())
    for name in set(request.observed) & set(matched):
        # An id or a date holds for all the rows that it spans, but a measurement was made once.
        filled[:, names.index(matched[name])] = grid[:, names.index(matched[name])]
    return [
        _Sheet(sheet.name, origin, names, matched, header.names_line, header.line + 1, filled[header.line :])
    ]


def _count_from_1900(sheet: _Sheet, request: Request) -> None:
    """Convert the time's day numbers in place, from the 1904 date system to the usual one."""
    names = ColumnNames(sheet.names, sheet.origin, request, Notes())
    declared = [names.require(name, "[data] time") for name in request.data.time_columns[:1]]
    time_names = declared or names.find_known(TIME_NAMES, sheet.matched.values())
    if not time_names and request.data.time != "":
        raise DataError(f"{sheet.origin}: its days count from 1904. Name their column as [data] time.")
    for name in time_names:
        column = sheet.body[:, sheet.names.index(name)]
        # A number below 1 is a time of day.
        column[np.array([isinstance(cell, int | float) and cell >= 1 for cell in column], bool)] += (
            _DAYS_TO_1904
        )


def _drop_footnotes(body: NDArray[Any], notes: Notes) -> NDArray[Any]:
    """Drop the remarks below a table: rows of one text cell, such as `Source: ...`, after an empty row."""
    end = len(body)
    for i in reversed(range(len(body))):
        cells = [cell for cell in body[i] if cell != ""]
        if len(cells) > 1 or (cells and not isinstance(cells[0], str)):
            notes.count(REMARKS_NOTE, (body[end:] != "").sum())
            return body[:end]
        end = end if cells else i
    return body
