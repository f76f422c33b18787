"""A limit on how far a compressed file may expand, so that a decompression bomb cannot exhaust the memory."""

from pathlib import Path

from gmmf.errors import DataError

RATIO = 200
"""The highest compression ratio. Measurements shrink 3 to 30 times; only repeated rows reach this."""
FREE_BYTES = 64 << 20
"""A file may expand to this size whatever its ratio."""


def check_expansion(path: Path, expanded: int) -> None:
    """Refuse a file that is known to hold at least `expanded` bytes, if that is too many for its size."""
    if expanded <= FREE_BYTES:
        return
    size = sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))
    if expanded > RATIO * size:
        raise DataError(
            f"{path}: its {size:,} bytes decompress to over {FREE_BYTES >> 20} MiB and over {RATIO} times as "
            "many, which is the limit. If it truly holds so much data, store it without compression."
        )
