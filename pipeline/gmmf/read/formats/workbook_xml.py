"""A look inside a zipped workbook, for what calamine would crash on or pass over in silence."""

import io
import re
import zipfile
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import ParseError

from defusedxml.ElementTree import iterparse

from gmmf.errors import DataError
from gmmf.read.expansion import check_expansion
from gmmf.read.notes import Notes
from gmmf.read.table.decoding import decompression_errors

MergedRange = tuple[tuple[int, int], tuple[int, int]]
"""The row and column of its first cell, and of its last."""
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE = re.compile(rb' (office|calcext):[\w-]*value[\w-]*="[^"]*"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_BARE_FORMULA = re.compile(rb'<c(?![^>]* t="str")[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>')


def sanitise_workbook(content: bytes, path: Path, notes: Notes) -> tuple[bytes, dict[str, list[MergedRange]]]:
    """The workbook with its errors as text, and the merged cells of each OpenDocument sheet."""
    if not content.startswith(b"PK"):
        return content, {}
    copy, merges = io.BytesIO(), {}
    with (
        decompression_errors(path),
        zipfile.ZipFile(io.BytesIO(content)) as book,
        zipfile.ZipFile(copy, "w") as out,
    ):
        check_expansion(path, sum(info.file_size for info in book.infolist()))
        for name in dict.fromkeys(book.namelist()):
            part = book.read(name)
            if name.endswith(".xml") and b"<!ENTITY" in part:
                raise DataError(f"{path}: it declares XML entities, which are not expanded. Save it again.")
            if name == "content.xml":
                part, merges = _spelt_out(part), _merges(part, path)
            elif re.search(r"worksheets.[^/]*\.xml$", name):
                _check_extent(part, path)
                unsaved = _BARE_FORMULA.findall(part)
                notes.count("Formulas that the workbook holds no value for, read as missing", len(unsaved))
                part = part.replace(b' t="e"', b' t="str"')
            out.writestr(name, part)
    return copy.getvalue(), merges


def _check_extent(sheet: bytes, path: Path) -> None:
    """calamine makes room for every cell up to the furthest, and ends the process if there is none."""
    cells = _FILLED_CELL.findall(sheet)
    letters = max({column for column, _ in cells}, key=lambda column: (len(column), column), default=b"")
    width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
    height = max(map(int, {row for _, row in cells}), default=0)
    if width * height > max(1 << 23, 50 * len(cells)):
        raise DataError(
            f"{path}: a sheet reaches to {letters.decode()}{height}, but is nearly empty. "
            "Delete the stray cells far from its table."
        )


def _spelt_out(content: bytes) -> bytes:
    """LibreOffice gives an error the value 0, or none, beside its text."""

    def as_text(cell: re.Match[bytes]) -> bytes:
        return _VALUE.sub(b"", cell[0]) + b' office:value-type="string"'

    return re.sub(rb'<table:table-cell [^>]*calcext:value-type="error"[^>]*?(?=/?>)', as_text, content)


def _merges(content: bytes, path: Path) -> dict[str, list[MergedRange]]:
    found: dict[str, list[MergedRange]] = defaultdict(list)
    if not re.search(rb'number-rows-spanned="(?!1")', content):
        return found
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
                if (span := int(element.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    found[sheet].append(((row, column), (row + span - 1, column)))
                column += int(element.get(f"{_TABLE}number-columns-repeated", 1))
    except ParseError as error:
        raise DataError(f"{path}: this workbook is damaged ({error}). Save it again.") from None
    return found
