"""Decompressing a file's bytes, and converting them to UTF-8 with Unix line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from gmmf.errors import DataError
from gmmf.read.expansion import check_expansion
from gmmf.read.names import Request
from gmmf.read.notes import Notes

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""UTF-32 comes first, because its little-endian mark starts with that of UTF-16."""
_OPENERS: dict[bytes, Any] = {b"\x1f": gzip.open, b"B": bz2.open, b"\xfd": lzma.open}
"""The decompressor for each first byte of a compressed file: gzip, bzip2 and xz."""
_DECOMPRESSION_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, BadZipFile)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "gb18030", "cp932", "cp949", "cp950")


def to_utf8(content: bytes, path: Path, request: Request, notes: Notes) -> bytes:
    """Convert text to UTF-8 with Unix line ends.

    The encoding is the one that the bytes show, or else `[data] encoding`, or else a guess.
    """
    encoding = detect_unicode_encoding(content) or request.data.encoding
    if encoding or not content.isascii():
        try:
            text = content.decode(encoding) if encoding else _decode_by_guess(content, request, notes)
            content = text.replace("\ufeff", "").encode()
        except LookupError:
            raise DataError(f'[data] encoding: {encoding!r} is unknown. Give one like "cp1252".') from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{path}, line {line}: this is not {encoding} text. Save the file as UTF-8, "
                "or correct [data] encoding."
            ) from None
    return normalise_newlines(content)


def normalise_newlines(content: bytes) -> bytes:
    """Convert every kind of line end to LF, and strip trailing NULs and DOS end-of-file marks.

    CR CR LF is one line end: Python's `csv` writes it on Windows if the file was opened in text mode.
    """
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a\0")


def decode_ends(content: bytes, size: int) -> tuple[str, str]:
    """Decode about `size` bytes from the start and from the end. Only the ASCII in them is reliable."""
    encoding = detect_unicode_encoding(content) or "latin-1"
    mark = content[: {"utf-16": 2, "utf-32": 4}.get(encoding, 0)]
    head = content[:size].decode(encoding, errors="replace")
    if len(content) <= size:
        return head, head
    return head, (mark + content[(len(content) - size) // 4 * 4 :]).decode(encoding, errors="replace")


def read_decompressed(path: Path) -> bytes:
    """Return all of a file's bytes, decompressed if they are compressed."""
    if not is_compressed(path):
        return path.read_bytes()
    content = io.BytesIO()
    content.writelines(iter_decompressed(path))
    return content.getvalue()


def is_compressed(path: Path) -> bool:
    """Return whether a file starts with the signature of gzip, bzip2, xz or zip."""
    with path.open("rb") as file:
        return bool(re.match(rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|PK\x03\x04", file.read(8)))


def iter_decompressed(path: Path) -> Iterator[bytes]:
    """Yield a file's bytes, decompressed, a megabyte at a time. A file that expands too far is refused."""
    size = 0
    with path.open("rb") as file, decompression_errors(path):
        stream = _open_decompressed(file, path) if is_compressed(path) else file
        while buffer := stream.read(1 << 20):
            size += len(buffer)
            check_expansion(path, size)
            yield buffer


@contextmanager
def decompression_errors(path: Path) -> Iterator[None]:
    """Turn the errors that decompressors raise in the `with` block into a `DataError` naming `path`."""
    try:
        yield
    except DataError:
        raise
    except _DECOMPRESSION_ERRORS as error:
        raise DataError(
            f"{path}: it cannot be decompressed ({error}). Check that the file is whole."
        ) from None


def _open_decompressed(file: io.BufferedReader, path: Path) -> Any:
    """Return a stream of the file's decompressed bytes.

    A zip of several files is returned as it is, since it may be a workbook. The `__MACOSX` entries that macOS
    adds to a zip do not count.
    """
    if opener := _OPENERS.get(file.peek(1)[:1]):
        return opener(file)
    archive = ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        file.seek(0)
        return file
    check_expansion(path, archive.getinfo(names[0]).file_size)
    return archive.open(names[0])


def detect_unicode_encoding(content: bytes) -> str | None:
    """Return the Unicode encoding that a byte-order mark shows, or None.

    UTF-16 is also recognised without a mark, since in mostly ASCII text every other byte is zero.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if content.startswith(codecs.BOM_UTF8):
        return "utf-8" if _is_utf8(content) else None
    even, odd = content[:400:2], content[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 > 2 * others.count(0):
            return encoding
    return None


def _is_utf8(content: bytes) -> bool:
    """Return whether the bytes are valid UTF-8."""
    return "\ufffd" not in content.replace("\ufffd".encode(), b"").decode(errors="replace")


def _decode_by_guess(content: bytes, request: Request, notes: Notes) -> str:
    """Decode text of unknown encoding as UTF-8 or else a Windows code page, and note any guess.

    Text in a code page is seldom valid UTF-8 by chance. So if valid non-ASCII characters outnumber the errors
    three to one, it is UTF-8 with a few damaged bytes.
    """
    if _is_utf8(content):
        return content.decode()
    sample = b"\n".join([line for line in content.splitlines() if not line.isascii()][:2000])
    as_utf8 = sample.decode(errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) > 3 * as_utf8.count("\ufffd"):
        notes.add("Some bytes are not UTF-8 like the rest, and were read as \\xNN escapes.")
        return content.decode(errors="backslashreplace")
    encoding = _guess_code_page(sample, request)
    notes.add(f"The text is not UTF-8, and was read as {encoding}. If names look wrong, set [data] encoding.")
    return content.decode(encoding, errors="backslashreplace")


def _guess_code_page(sample: bytes, request: Request) -> str:
    """Return the likeliest Windows code page for a sample of non-ASCII lines.

    The best evidence is that a name from the model, such as `Höhe`, appears when the sample is decoded.
    Failing that, it is cp1252 if it looks Western, and otherwise charset_normalizer chooses.
    """
    data = request.data
    known = [*request.columns.values(), *request.role_columns]
    known += [key for lookup in data.lookup.values() for key in lookup.values]
    for encoding in _CODE_PAGES:
        if any(not word.isascii() and word in sample.decode(encoding, errors="replace") for word in known):
            return encoding
    if not re.search(rb"[\x80-\xff]{4}|[\x81-\x83\x86-\x89\x8b\x8d\x8f\x90\x98\x9b\x9d]", sample):
        return "cp1252"  # Western text has accents here and there, and seldom these bytes or long runs.
    import charset_normalizer

    words = b" ".join(dict.fromkeys(re.findall(rb"[^,;\t\n\"]*[\x80-\xff][^,;\t\n\"]*", sample[:50_000])))
    best = charset_normalizer.from_bytes(words, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
