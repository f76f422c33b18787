"""Checks that a file or a folder from someone else does not lead to other files on this machine."""

import os
from pathlib import Path

import h5py

from gmmf.errors import DataError


class ExternalReference(DataError):
    """A file or a folder refers to a file that the user did not name."""


def check_inside(folder: Path, *paths: Path) -> None:
    """Refuse any of `paths` that leads out of `folder`, by a symbolic link or by its name.

    The user named `folder`, so that may itself be a link.
    """
    root = os.path.realpath(folder)
    for path in paths:
        if not Path(os.path.realpath(path)).is_relative_to(root):
            raise ExternalReference(
                f"{path} leads out of {folder}, so it is not followed. If it is a link that you trust, "
                "replace it with a copy of its target."
            )


def check_hdf5(path: Path) -> None:
    """Refuse a NetCDF or HDF5 file in which any group has a link to, or takes values from, another file.

    Call this before a library opens the file, and with the NetCDF lock held. It reads only the file's own
    metadata. A file that cannot be inspected raises OSError, as it would from the NetCDF library.
    """
    # Through a Python file, HDF5 takes no lock and shares no state with other handles on the same file.
    with path.open("rb") as stream:
        if stream.read(3) == b"CDF":
            return  # The classic formats cannot refer to other files.
        try:
            with h5py.File(stream, "r") as file:
                links: list[tuple[bytes, int]] = []
                # The visit descends through hard links only. A soft link can reach nothing that it omits.
                file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
                for name, kind in links:
                    _check_link(file.id, name, kind, path)
        except ExternalReference:
            raise
        except (RuntimeError, KeyError, ValueError, TypeError, OverflowError) as error:
            raise OSError(str(error)) from None


def check_hdf5_variable(file: h5py.File, name: str) -> None:
    """Do as `check_hdf5` for the one variable that is about to be read, which is much quicker."""
    if "/" not in name and file.id.links.get_info(name.encode()).type == h5py.h5l.TYPE_HARD:
        _check_link(file.id, name.encode(), h5py.h5l.TYPE_HARD, file.filename)
    else:
        check_hdf5(Path(file.filename))  # The way to the variable could pass through any other link.


def _check_link(file: h5py.h5f.FileID, name: bytes, kind: int, path: Path | str) -> None:
    """Refuse a link of this `kind` if it, or the dataset that it names, refers to another file."""
    problem = ""
    if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
        problem = "is an external link"
    elif kind == h5py.h5l.TYPE_HARD and isinstance(item := h5py.h5o.open(file, name), h5py.h5d.DatasetID):
        properties = item.get_create_plist()
        if properties.get_layout() == h5py.h5d.VIRTUAL:
            problem = "is a virtual dataset"
        elif properties.get_external_count():
            problem = "uses external storage"
    if problem:
        raise ExternalReference(
            f"{path}: {name.decode(errors='replace')!r} {problem}, so it could bring in the contents of "
            "another file. Ask for a file that holds all of its own values."
        )
