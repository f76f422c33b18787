"""JSON Lines: a row for each object."""

import json
import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any

from gmmf.errors import DataError
from gmmf.read.cells.cells import locator
from gmmf.read.formats.input_file import InputFile
from gmmf.read.formats.records import from_records
from gmmf.read.names import Request
from gmmf.read.notes import Notes
from gmmf.read.table.decoding import to_utf8
from gmmf.read.table.input_table import InputTable

_COMMENT_LINE = r"(?m)^[ \t]*(#|//|```)[^\r\n]*"
"""A comment or a Markdown fence. JSON has neither, but people put them round it."""
_JSON_START = re.compile(r'\x1e?\{\s*["}]|\[\s*[\[{]')
_OTHER_JSON = (
    "this is JSON, but neither JSON Lines nor GeoJSON. Write an object for each row, on a line of its own."
)


def matches(file: InputFile) -> bool:
    """Return whether the file starts and ends as JSON does. A text table with a JSON title does not."""
    head, tail = uncommented_ends(file)
    return bool(_JSON_START.match(head) and re.search(r'[{}]|\]|":', tail.splitlines()[-1] if tail else "}"))


def read(file: InputFile, request: Request, notes: Notes) -> InputTable:
    """Read each line's object as a row, with nested values flattened into columns."""
    path = file.path
    lines, records = zip(*parse_objects(json_text(file, request, notes), path, notes), strict=True)
    # One object of long lists, such as {"t": [...], "x": [...]}, holds columns and is no row.
    if len(records) == 1 and any(isinstance(x, list) and len(x) > 3 for x in records[0].values()):
        raise DataError(f"{path}: {_OTHER_JSON}")
    notes.add_detail("format", "JSON Lines")
    flat = [dict(flatten(record)) for record in records]
    return from_records(str(path), flat, locator(f"{path}, line", lines), request.data)


def uncommented_ends(file: InputFile) -> list[str]:
    """Return the text at the file's start and at its end, without comment lines."""
    return [re.sub(_COMMENT_LINE, "", text).strip() for text in file.ends]


def json_text(file: InputFile, request: Request, notes: Notes) -> bytes:
    """Return the file's text as UTF-8, with comment lines blanked so that line numbers stay right."""
    return re.sub(_COMMENT_LINE.encode(), b"", to_utf8(file.pop_content(), file.path, request, notes))


def parse_objects(text: bytes, path: Path, notes: Notes) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield the line number and the object of each line that is not blank.

    In a JSON text sequence (RFC 7464), each record starts with the character RS and may span lines. A record
    that is no JSON object is an error, except that a truncated last one is dropped with a note.
    """
    records = re.split(rb"(?=\x1e)", text) if text.lstrip().startswith(b"\x1e") else text.splitlines(True)
    numbers = accumulate((record.count(b"\n") for record in records), initial=1)
    is_first = True
    for i, (number, record) in enumerate(zip(numbers, records, strict=False), 1):
        if not record.strip(b"\x1e \t\n"):
            continue
        try:
            parsed = json.loads(record.strip(b"\x1e \t\n"))
        except (ValueError, RecursionError):
            parsed = None
        if isinstance(parsed, dict):
            yield number, parsed
        elif is_first:
            raise DataError(f"{path}: {_OTHER_JSON}")
        elif i == len(records) and not record.endswith(b"\n"):
            notes.add(f"{path}, line {number} is cut short, and was dropped.")
        else:
            raise DataError(
                f"{path}, line {number}: this is not one whole JSON object. Correct or remove it."
            )
        is_first = False


def flatten(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    """Yield `(name, scalar)` for all that is nested in a JSON value, with names like `fix.lat` and `speed.0`.

    Long lists and very deep nesting become the text `[...]`, so that an embedded image or spectrum does not
    make thousands of columns.
    """
    if isinstance(value, str):
        yield name, value.encode(errors="replace").decode()  # JSON can escape half a character.
    elif not isinstance(value, dict | list):
        yield name, value
    elif name.count(".") > 16 or (isinstance(value, list) and len(value) > 64):
        yield name, "[...]"
    else:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flatten(inner, f"{name}.{key}" if name else str(key))
