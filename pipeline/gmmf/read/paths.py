"""Expanding the paths and globs of the data, and naming trajectories after their files."""

import glob
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gmmf.errors import DataError
from gmmf.read.netcdf.zarr_store import is_zarr
from gmmf.urls import refuse_url

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")


def expand_paths(paths: Paths) -> list[Path]:
    """Return the files that some paths and globs name, each once. Raise for any that names no file.

    A path that exists is never taken as a glob, so `run[1].csv` can be read.
    """
    is_list = np.iterable(paths) and not isinstance(paths, str | os.PathLike | dict | np.ndarray)
    items: Any = paths if is_list else [paths]
    by_real_path: dict[Path, Path] = {}
    for item in items:
        if not isinstance(item, str | os.PathLike):
            raise DataError(f"a {type(item).__name__} is not tracks. Give paths, a DataFrame or a Dataset.")
        refuse_url(item, DataError)
        path = Path(os.path.expanduser(item))
        if _is_folder(path):
            raise DataError(f"{item} is a folder. Name the files in it, as in {str(path / '*.csv')!r}.")
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
        files = [match for match in matches if not _is_folder(match)]
        if not files:
            raise DataError(f"{item}: there is no such file. Check the path.")
        for file in files:
            if not (file.is_file() or file.is_dir()):
                raise DataError(f"{file} is not a regular file. Save the data to a file first.")
            by_real_path.setdefault(file.resolve(), file)
    if not by_real_path:
        raise DataError("no data was given. Name at least one file.")
    return list(by_real_path.values())


def _is_folder(path: Path) -> bool:
    """Return whether a path is a folder other than a Zarr store, which counts as a file."""
    return path.is_dir() and not is_zarr(path)


def ids_from_paths(files: list[Path], id_has_suffix: Mapping[str, bool]) -> dict[Path, str]:
    """Return the trajectory id for each file's rows, in case they have none: `seal` for `seal.csv.gz`.

    Files with the same stem are told apart by their paths from their common folder, as `2023/seal.csv` and
    `2024/seal.csv`. A file that is named in `id_has_suffix` keeps the id that an earlier run gave it, which
    is its name or its stem.
    """
    ids = {file: Path(file.stem).stem if file.suffix.lower() in _COMPRESSED else file.stem for file in files}
    uses = Counter(ids.values())
    clashing = [file for file in files if uses[ids[file]] > 1]
    if clashing:
        root = os.path.commonpath([file.absolute() for file in clashing])
        for file in clashing:
            if file.name not in id_has_suffix:
                ids[file] = file.absolute().relative_to(root).as_posix()
    return ids | {file: file.name for file in files if id_has_suffix.get(file.name)}
