"""Inspecting the XML of a zipped workbook for what the calamine library would crash on or silently lose."""

import io
import re
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import ParseError
from zipfile import ZipFile

from defusedxml.ElementTree import iterparse

from gmmf.errors import DataError
from gmmf.read.expansion import check_expansion
from gmmf.read.notes import Notes
from gmmf.read.table.decoding import decompression_errors

MergedRange = tuple[tuple[int, int], tuple[int, int]]
"""The (row, column) of the first and of the last cell of a merged range, counted from 0."""
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE = re.compile(rb' (office|calcext):[\w-]*value[\w-]*="[^"]*"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_BARE_FORMULA = re.compile(rb'<c(?![^>]* t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')
"""An xlsx cell with a formula but no saved value, as libraries that do not calculate write it."""
_SETS_1904 = {
    "xl/workbook.xml": rb"""date1904=["'](1|true)""",
    "content.xml": rb'null-date [^>]*date-value="1904-01-01',
    "xl/workbook.bin": rb"\x99\x01[\x0c-\x7f][\x01\x09\x21\x29]",  # BrtWbProp, with its lowest bit set.
}
"""For the main file of each kind of zipped workbook, what sets the 1904 date system."""
_XLS_1904 = b"\x22\0\2\0\1\0\x0e\0\2\0"
"""The Date1904 record of an .xls file with the value 1, and the start of the record that follows it."""


def sanitise_workbook(content: bytes, path: Path, notes: Notes) -> tuple[bytes, dict[str, list[MergedRange]]]:
    """Check a workbook, and return a copy that is safe for calamine, with its OpenDocument merged ranges.

    Error cells such as `#DIV/0!` become text, so that they are refused and not read as missing. XML entities
    and huge, nearly empty sheets raise a `DataError`. The ranges are listed by sheet name. An .xls file is
    returned unchanged.
    """
    if not content.startswith(b"PK"):
        return content, {}
    copy, merges = io.BytesIO(), {}
    with decompression_errors(path), ZipFile(io.BytesIO(content)) as book, ZipFile(copy, "w") as out:
        check_expansion(path, sum(info.file_size for info in book.infolist()))
        for name in dict.fromkeys(book.namelist()):
            member = book.read(name)
            if name.endswith(".xml") and b"<!ENTITY" in member:
                raise DataError(f"{path}: it declares XML entities, which are not expanded. Save it again.")
            if name == "content.xml":
                member, merges = _ods_errors_as_text(member), _ods_merged_ranges(member, path)
            elif re.search(r"worksheets.[^/]*\.xml$", name):
                _check_extent(member, path)
                unsaved = _BARE_FORMULA.findall(member)
                notes.count("Formulas that the workbook holds no value for, read as missing", len(unsaved))
                member = member.replace(b' t="e"', b' t="str"')
            out.writestr(name, member)
    return copy.getvalue(), merges


def counts_from_1904(content: bytes) -> bool:
    """Return whether a workbook uses the 1904 date system, which calamine applies only to date cells."""
    if not content.startswith(b"PK"):
        return _XLS_1904 in content
    with ZipFile(io.BytesIO(content)) as book:
        settings = ((name, _SETS_1904.get(name.replace("\\", "/").lower())) for name in book.namelist())
        return any(pattern and re.search(pattern, book.read(name), re.DOTALL) for name, pattern in settings)


def _check_extent(sheet: bytes, path: Path) -> None:
    """Refuse an xlsx sheet with a stray cell far from its table, such as one at XFD1048576.

    calamine allocates every cell up to the furthest, and aborts the process if memory runs out.
    """
    cells = _FILLED_CELL.findall(sheet)
    letters = max({column for column, _ in cells}, key=lambda column: (len(column), column), default=b"")
    width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
    height = max(map(int, {row for _, row in cells}), default=0)
    if width * height > max(1 << 23, 50 * len(cells)):
        raise DataError(
            f"{path}: a sheet reaches to {letters.decode()}{height}, but is nearly empty. "
            "Delete the stray cells far from its table."
        )


def _ods_errors_as_text(content: bytes) -> bytes:
    """Retype the error cells of an OpenDocument file as text. LibreOffice gives them the value 0, or none."""

    def as_text(cell: re.Match[bytes]) -> bytes:
        """Return a matched error cell's opening tag without its value, and typed as a string."""
        return _VALUE.sub(b"", cell[0]) + b' office:value-type="string"'

    return re.sub(rb'<table:table-cell [^>]*calcext:value-type="error"[^>]*?(?=/?>)', as_text, content)


def _ods_merged_ranges(content: bytes, path: Path) -> dict[str, list[MergedRange]]:
    """Return, by sheet name, the first column of each OpenDocument range that is merged over several rows."""
    ranges: dict[str, list[MergedRange]] = defaultdict(list)
    if not re.search(rb'number-rows-spanned="(?!1")', content):
        return ranges
    sheet, row, column = "", 0, 0
    try:
        for event, element in iterparse(io.BytesIO(content), ("start", "end")):
            tag = element.tag.removeprefix(_TABLE)
            if event == "start":
                if tag == "table":
                    sheet, row = element.get(f"{_TABLE}name"), 0
            elif tag == "table-row":
                row, column = row + int(element.get(f"{_TABLE}number-rows-repeated", 1)), 0
                element.clear()
            elif tag in ("table-cell", "covered-table-cell"):
                if (height := int(element.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    ranges[sheet].append(((row, column), (row + height - 1, column)))
                column += int(element.get(f"{_TABLE}number-columns-repeated", 1))
    except ParseError as error:
        raise DataError(f"{path}: this workbook is damaged ({error}). Save it again.") from None
    return ranges
