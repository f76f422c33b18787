"""How far a compressed file may expand, so that a small one cannot exhaust the memory."""

from pathlib import Path

from gmmf.errors import DataError

RATIO = 200
"""Measurements shrink 3 to 30 times. Only one row over and over shrinks this much."""
FREE_BYTES = 64 << 20
"""So much is read however well it was compressed."""


def check_expansion(path: Path, expanded: int) -> None:
    """Refuse a file that is known to hold at least `expanded` bytes, if that is too many for its size."""
    if expanded > FREE_BYTES and expanded > RATIO * (size := _size(path)):
        raise DataError(
            f"{path}: its {size:,} bytes decompress to over {FREE_BYTES >> 20} MiB and over {RATIO} times as "
            "many, which is the limit. If it truly holds so much data, store it without compression."
        )


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))
