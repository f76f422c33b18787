"""Refusing URLs where a local path is needed. Every path that a user gives passes through `refuse_url`."""

import os
import re

from gmmf.errors import GmmfError

# One slash is enough, because pathlib turns `s3://bucket` into `s3:/bucket`. A scheme has at least two
# characters, unlike a Windows drive. It may have a prefix, as in fsspec's `simplecache::s3://`.
_URL = re.compile(r"[^/\\]+[A-Za-z0-9]:[/\\]")


def refuse_url(path: str | os.PathLike[str], error: type[GmmfError] = GmmfError) -> None:
    """Raise `error` if `path` is a URL. Call this before the path is joined to a folder or made absolute."""
    name = os.fspath(path)
    if _URL.match(name):
        raise error(
            f"{name} is a URL, and gmmf reads and writes only local files. "
            "Give a local path, and copy the file or mount its storage there."
        )
