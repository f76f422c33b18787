"""A result in parts as one index describes it. Its files stay for as long as it is open."""

import json
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gmmf.array_types import Integers
from gmmf.containment import check_hdf5, check_inside
from gmmf.errors import DataError
from gmmf.result.definition import Definition
from gmmf.result.failures import DamagedFile, check_name
from gmmf.result.lock import direct_access
from gmmf.result.no_flock import open_netcdf
from gmmf.result.parts import layout, tables
from gmmf.result.parts.lease import Lease
from gmmf.tracks import offsets_of, ragged
from gmmf.tracks.records import Records

_OPEN_FILES = 64
_INDEX_ATTRIBUTES = ("gmmf_parts_format", "gmmf_variables", "gmmf_run", "gmmf_timed")


class LivePieces(NamedTuple):
    """The pieces of some trajectories in one part, cut to the rows that no later part replaces.

    Each array has an entry for each piece. `row` is where the piece starts in the part.
    """

    part: int
    which: Integers
    """The position of each piece's trajectory among those asked for."""
    first_step: Integers
    row_count: Integers
    row: Integers


def holds_parts(folder: Path) -> bool:
    """Return whether `folder` holds a finished result in parts."""
    return (folder / layout.MANIFEST).is_file()


def current_index(folder: Path) -> str:
    """Read a folder's manifest, and return the name of its current index file."""
    path = folder / layout.MANIFEST
    check_inside(folder, path)
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["gmmf_parts_format"]
    except (ValueError, KeyError, TypeError):
        raise DataError(
            f"{path} is damaged, or is not gmmf's. Restore it from a copy, or give another folder."
        ) from None
    if version != layout.FORMAT:
        raise DataError(f"{folder} has parts of format {version}, which this gmmf cannot read. Upgrade gmmf.")
    if not layout.FILE_NAME.fullmatch(str(manifest.get("index"))):
        raise DamagedFile(path, "it names no index")
    return manifest["index"]


class Snapshot:
    """One version of a result in parts: its index in memory, and reading from its parts.

    `tracks` and `parts` are the index's tables, with the columns of `layout.TRAJECTORY` and `layout.PART`.
    """

    def __init__(
        self, folder: Path, definition: Definition, tracks: Records, parts: Records, run: int, timed: bool
    ) -> None:
        self.folder, self.definition, self.tracks, self.parts = folder, definition, tracks, parts
        self.run = run
        """The number of runs that have written to the result."""
        self.timed = timed
        """False where the data had no times."""
        self.index = ""
        self._lease: Lease | None = None
        self._files: OrderedDict[str, Any] = OrderedDict()

    @classmethod
    def open(cls, folder: Path) -> Self:
        """Open the current version of the result in `folder`, with a lease that keeps its files from
        deletion.
        """
        check_name(folder)
        folder, name = folder.absolute(), ""
        while True:
            # A run may replace the manifest, and delete the index, before we have a lease on it.
            name, before = current_index(folder), name
            if lease := Lease.on(folder / name):
                break
            if name == before:
                raise DamagedFile(folder, f"its index {name} is missing")
        snapshot = cls._read(folder / name)
        snapshot.index, snapshot._lease = name, lease
        for part, size in zip(snapshot.parts["name"], snapshot.parts["bytes"].tolist(), strict=True):
            if not (layout.FILE_NAME.fullmatch(part) and _size_of(folder / part) == size):
                raise DamagedFile(folder, f"its part {part} is missing or cut short")
        return snapshot

    @classmethod
    def _read(cls, path: Path) -> Self:
        """Load a snapshot from the index file at `path`."""
        with tables.access(path):
            with tables.open_file(path) as file:
                tracks = {name: tables.read(file, f"trajectory_{name}") for name in layout.TRAJECTORY}
                parts = {name: tables.read(file, f"part_{name}") for name in layout.PART}
            check_hdf5(path)
            with open_netcdf(path) as file:
                attrs = dict(file.__dict__)
            _, variables, run, timed = map(attrs.pop, _INDEX_ATTRIBUTES)
        definition = layout.from_description(variables, tracks["id"], attrs)
        return cls(path.parent, definition, tracks, parts, int(run), bool(timed))

    def write(self) -> str:
        """Write this snapshot as a new index file, and return that file's name."""
        definition, name = self.definition, f"{layout.new_stem('index', self.run)}.nc"
        fields = layout.fields_of(
            layout.TRAJECTORY, "trajectory", "trajectory_", ids=layout.id_type(definition)
        )
        fields |= layout.fields_of(layout.PART, "part", "part_")
        values = {f"trajectory_{key}": column for key, column in self.tracks.items()}
        values |= {f"part_{key}": column for key, column in self.parts.items()}
        recorded = (
            np.int32(layout.FORMAT),
            layout.describe_variables(definition),
            self.run,
            np.int32(self.timed),
        )
        attrs = definition.attrs | dict(zip(_INDEX_ATTRIBUTES, recorded, strict=True))
        sizes = definition.sizes | {"part": len(self.parts["name"])}
        tables.write(self.folder / name, fields, sizes, values.__getitem__, attrs)
        return name

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the snapshot without its lease and its open files."""
        return self.__dict__ | {"_lease": None, "_files": OrderedDict()}

    def close(self) -> None:
        """Close the open parts, and give up the lease."""
        with direct_access():
            while self._files:
                self._files.popitem()[1].close()
        self._lease = None

    def live(self, tracks: Integers, floor: Integers | None = None) -> Iterator[LivePieces]:
        """Yield the current rows of `tracks` part by part, from the latest part backwards.

        `tracks` are ascending trajectory numbers. The search for each ends at its step in `floor`, by default
        0, which the caller may raise between yields.
        """
        limit, run = self.tracks["length"][tracks].astype(np.int64), self.tracks["run"][tracks]
        floor = np.zeros_like(limit) if floor is None else floor
        lows = np.searchsorted(tracks, self.parts["first_track"])
        highs = np.searchsorted(tracks, self.parts["last_track"], "right")
        for part in np.flatnonzero(lows < highs)[::-1].tolist():
            near = slice(lows[part], highs[part])
            if not ((limit[near] > floor[near]) & (run[near] >= self.parts["run"][part])).any():
                continue
            track, first, count = (self.read(part, name) for name in ("track", "first_step", "row_count"))
            which = np.minimum(np.searchsorted(tracks, track), len(tracks) - 1)
            wanted = (tracks[which] == track) & (limit[which] > np.maximum(first, floor[which]))
            row, which, first, count = (
                each[wanted] for each in (offsets_of(count)[:-1], which, first, count)
            )
            if (first + count < limit[which]).any():
                raise DamagedFile(self.folder, "some rows are in no part")
            count, limit[which] = limit[which] - first, first
            if len(which):
                yield LivePieces(part, which, first, count, row)
        if (limit > floor).any():
            raise DamagedFile(self.folder, "some rows are in no part")

    def read(self, part: int, name: str, lines: Integers | None = None) -> NDArray[Any]:
        """Read a part's variable in its stored type: all of it, or the positions `lines` along its first
        axis.
        """
        if lines is None:
            return self._slice(part, name, slice(None))
        low, high = (int(lines.min()), int(lines.max()) + 1) if len(lines) else (0, 0)
        values = self._slice(part, name, slice(low, high))
        return values if len(values) == len(lines) and (np.diff(lines) == 1).all() else values[lines - low]

    def components(self, part: int, name: str, rows: Integers) -> tuple[NDArray[Any], Integers]:
        """Read a variable on components for some `rows` of a part.

        Return the components end to end, and the number that each row has.
        """
        sizes = np.maximum(self.read(part, f"{layout.stage_of(name)}_count"), 0).astype(np.int64)
        return self.read(part, name, ragged.ranges(offsets_of(sizes)[rows], sizes[rows])), sizes[rows]

    def _slice(self, part: int, name: str, lines: slice) -> NDArray[Any]:
        """Read a slice of a part's variable, keeping the most recently used files open."""
        key = self.parts["name"][part]
        with suppress(FileNotFoundError), tables.access(self.folder / key):
            if key not in self._files:
                self._files[key] = tables.open_file(self.folder / key)
            self._files.move_to_end(key)
            if len(self._files) > _OPEN_FILES:
                self._files.popitem(last=False)[1].close()
            return tables.read(self._files[key], name, lines)
        raise DataError(f"{self.folder} has changed, and its part {key} is gone. Open the result again.")


def _size_of(path: Path) -> int:
    """Return a file's size in bytes, or -1 if it is missing."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return -1
