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
from gmmf.result.failures import Damaged, check_name
from gmmf.result.lock import direct_access
from gmmf.result.no_flock import open_netcdf
from gmmf.result.parts import layout, tables
from gmmf.result.parts.lease import Lease
from gmmf.tracks import offsets_of, ragged
from gmmf.tracks.records import Records

_OPEN_FILES = 64
_OWN = ("gmmf_parts_format", "gmmf_variables", "gmmf_run", "gmmf_timed")


class Live(NamedTuple):
    """The pieces of one part that no later part replaces, as far as they were asked for."""

    part: int
    which: Integers
    """The places of their trajectories among those asked for."""
    first_step: Integers
    row_count: Integers
    row: Integers


def holds_parts(folder: Path) -> bool:
    return (folder / layout.MANIFEST).is_file()


def current_index(folder: Path) -> str:
    """The name of the index that the manifest names."""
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
    if not layout.OURS.fullmatch(str(manifest.get("index"))):
        raise Damaged(path, "it names no index")
    return manifest["index"]


class Snapshot:
    def __init__(
        self, folder: Path, definition: Definition, tracks: Records, parts: Records, run: int, timed: bool
    ) -> None:
        self.folder, self.definition, self.tracks, self.parts = folder, definition, tracks, parts
        self.run = run
        """How many runs have made it."""
        self.timed = timed
        """False where the data had no times."""
        self.index = ""
        self._lease: Lease | None = None
        self._files: OrderedDict[str, Any] = OrderedDict()

    @classmethod
    def open(cls, folder: Path) -> Self:
        check_name(folder)
        folder, name = folder.absolute(), ""
        while True:
            # A run may replace the manifest, and delete the index, before we have a lease on it.
            name, before = current_index(folder), name
            if lease := Lease.on(folder / name):
                break
            if name == before:
                raise Damaged(folder, f"its index {name} is missing")
        snapshot = cls._read(folder / name)
        snapshot.index, snapshot._lease = name, lease
        for part, size in zip(snapshot.parts["name"], snapshot.parts["bytes"].tolist(), strict=True):
            if not (layout.OURS.fullmatch(part) and _size_of(folder / part) == size):
                raise Damaged(folder, f"its part {part} is missing or cut short")
        return snapshot

    @classmethod
    def _read(cls, path: Path) -> Self:
        with tables.access(path):
            with tables.open_file(path) as file:
                tracks = {name: tables.read(file, f"trajectory_{name}") for name in layout.TRAJECTORY}
                parts = {name: tables.read(file, f"part_{name}") for name in layout.PART}
            check_hdf5(path)
            with open_netcdf(path) as file:
                attrs = dict(file.__dict__)
            _, variables, run, timed = map(attrs.pop, _OWN)
        definition = layout.from_description(variables, tracks["id"], attrs)
        return cls(path.parent, definition, tracks, parts, int(run), bool(timed))

    def write(self) -> str:
        """Write the index, and give its name."""
        definition, name = self.definition, f"{layout.new_stem('index', self.run)}.nc"
        fields = layout.fields_of(
            layout.TRAJECTORY, "trajectory", "trajectory_", ids=layout.id_type(definition)
        )
        fields |= layout.fields_of(layout.PART, "part", "part_")
        values = {f"trajectory_{key}": column for key, column in self.tracks.items()}
        values |= {f"part_{key}": column for key, column in self.parts.items()}
        own = np.int32(layout.FORMAT), layout.described(definition), self.run, np.int32(self.timed)
        attrs = definition.attrs | dict(zip(_OWN, own, strict=True))
        sizes = definition.sizes | {"part": len(self.parts["name"])}
        tables.write(self.folder / name, fields, sizes, values.__getitem__, attrs)
        return name

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lease": None, "_files": OrderedDict()}

    def close(self) -> None:
        with direct_access():
            while self._files:
                self._files.popitem()[1].close()
        self._lease = None

    def live(self, tracks: Integers, floor: Integers | None = None) -> Iterator[Live]:
        """The pieces of `tracks`, which ascend, from the latest part back to each one's step `floor`.

        The caller may raise `floor` as it goes.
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
                raise Damaged(self.folder, "some rows are in no part")
            count, limit[which] = limit[which] - first, first
            if len(which):
                yield Live(part, which, first, count, row)
        if (limit > floor).any():
            raise Damaged(self.folder, "some rows are in no part")

    def read(self, part: int, name: str, lines: Integers | None = None) -> NDArray[Any]:
        """Some lines of a variable, or all, as stored."""
        if lines is None:
            return self._slice(part, name, slice(None))
        low, high = (int(lines.min()), int(lines.max()) + 1) if len(lines) else (0, 0)
        values = self._slice(part, name, slice(low, high))
        return values if len(values) == len(lines) and (np.diff(lines) == 1).all() else values[lines - low]

    def components(self, part: int, name: str, rows: Integers) -> tuple[NDArray[Any], Integers]:
        """Those of some rows, end to end, and how many each row has."""
        sizes = np.maximum(self.read(part, f"{layout.stage_of(name)}_count"), 0).astype(np.int64)
        return self.read(part, name, ragged.ranges(offsets_of(sizes)[rows], sizes[rows])), sizes[rows]

    def _slice(self, part: int, name: str, lines: slice) -> NDArray[Any]:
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
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return -1
